"""The options that `up` has besides those of its parts."""

from steadyfleet_pipeline.settings.kafka_options import DEFAULT_PORT
from steadyfleet_pipeline.settings.options import Group, between, option


class EmbeddedOptions(Group, title="the embedded broker, which runs unless --broker is given"):
    data_dir: str = option("DIR", "the folder that keeps its topics", default="steadyfleet-data")
    broker_port: int | None = option(
        "P",
        f"its port on 127.0.0.1 (default: {DEFAULT_PORT}, or a free one if that is taken)",
        between(1, 65535),
    )
