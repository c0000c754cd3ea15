"""The options of `collect`: where it listens, and how the gateway's callback holds requests."""

import re

from steadyfleet_pipeline.errors import UsageError
from steadyfleet_pipeline.settings.config import Config
from steadyfleet_pipeline.settings.options import Group, between, duration, is_loopback, option
from steadyfleet_pipeline.settings.run_options import address


def _token(text: str) -> str:
    """A Secret that was made from a file often ends with a line break, which no header can hold."""
    if not re.fullmatch(r"[!-~]{1,1024}", text.strip()):
        raise ValueError("1 to 1,024 ASCII characters with no space")
    return text.strip()


class CollectOptions(Group, title="collecting a gateway's events"):
    listen: tuple[str, int] | None = option(
        "HOST:PORT",
        "take events by HTTP here, such as 127.0.0.1:9466."
        " Any address but loopback needs a bearer token in STEADYFLEET_COLLECT_TOKEN",
        address,
    )
    collect_token: str | None = option("TOKEN", "the senders' bearer token", _token, secret=True)
    hold_time: int = option(
        "TIME",
        "how long a request may wait for its model's first replica (default: 5m)",
        duration,
        300_000,
    )
    hold_requests: int = option(
        "N",
        "how many requests may wait in each of the gateway's processes; 0 lets none wait",
        between(0, 10_000),
        1000,
    )


def listen_address(config: Config) -> tuple[str, int]:
    """--listen. Raises UsageError if other machines could send events there with no token."""
    host, port = config.require("listen")
    if not is_loopback(host) and not config.read(CollectOptions).collect_token:
        raise UsageError(
            f"{config.sources['listen']}: other machines can reach {host}, and whoever sends events"
            " can move replicas. Set STEADYFLEET_COLLECT_TOKEN to a long random text, here and in"
            " the gateway's environment, or listen on 127.0.0.1."
        )
    return host, port
