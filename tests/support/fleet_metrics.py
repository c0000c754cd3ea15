"""The metrics that a worker would export for a `MemoryPipeline`."""

from prometheus_client import generate_latest
from prometheus_client.parser import text_string_to_metric_families

from steadyfleet_pipeline.live.monitor import metrics
from steadyfleet_pipeline.live.monitor.health import Health, PartitionHealth


def scrape(pipeline, node_series=200):
    """Each metric's value, or its values by node, cause and reason where it has such labels."""
    health, found = Health(stall_seconds=60), {}
    health.partitions = {0: PartitionHealth({"f": pipeline.report()}, 0, 0, None, 0)}
    text = generate_latest(metrics.registry(health, node_series, lambda _: False)).decode()
    for family in text_string_to_metric_families(text):
        for name, labels, value, *_ in family.samples:
            name = name.removeprefix("steadyfleet_")
            if key := " ".join(labels[k] for k in ("node", "cause", "reason") if k in labels):
                found.setdefault(name, {})[key] = value
            else:
                found[name] = value
    return found
