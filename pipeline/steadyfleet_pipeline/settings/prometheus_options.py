"""The options that say what to ask a Prometheus server, and how to log in to it."""

import contextlib
import json
import re
import time
from datetime import UTC, datetime

from steadyfleet_pipeline.errors import UsageError
from steadyfleet_pipeline.settings.collect_options import CollectOptions
from steadyfleet_pipeline.settings.config import Config
from steadyfleet_pipeline.settings.input_options import InputOptions
from steadyfleet_pipeline.settings.options import Group, duration, option

DEFAULT_ROW_SPAN_MS = 60_000
DEFAULT_HISTORY_MS = 7 * 86_400_000
DEFAULT_DELAY_MS = 15_000
"""A scrape may take 10 s by default, and its samples are stamped with the time that it began."""
OBSERVATION_DELAY_MS = 2000
"""A sample that comes later than this is not lost. It counts in the next observation."""


def is_server(source: str) -> bool:
    """True if the source is the address of a Prometheus server."""
    return source.lower().startswith(("http://", "https://"))


def moment(text: str) -> int:
    """Read a date, or a time ago such as `7d`, as epoch milliseconds."""
    with contextlib.suppress(ValueError):
        return max(0, int(time.time() * 1000) - duration(text))
    with contextlib.suppress(ValueError):
        date = datetime.fromisoformat(text.strip())
        if 1970 < date.year < 9999:
            return int(date.replace(tzinfo=date.tzinfo or UTC).timestamp() * 1000)
    raise ValueError("a time ago such as 7d, or a date such as 2026-01-05T08:00Z")


def _headers(text: str) -> list[tuple[str, ...]]:
    """One header on each line, so that a variable can hold several."""
    lines = filter(None, map(str.strip, text.splitlines()))
    found = [re.fullmatch(r"([\w-]+) *[=:] *([ -~]+)", line, re.A) for line in lines]
    if not found or None in found:
        raise ValueError("NAME=VALUE, such as X-Scope-OrgID=team-a")
    return [header.groups() for header in found if header]


def _matcher(text: str) -> str:
    """As PromQL."""
    if not (found := re.fullmatch(r'\s*([a-zA-Z_]\w*) *=~? *"?(.*?)"?\s*', text, re.A)):
        raise ValueError("LABEL=REGEX, such as namespace=prod")
    return f"{found[1]}=~{json.dumps(found[2], ensure_ascii=False)}"


class PrometheusOptions(Group, title="Prometheus"):
    query: str | None = option(
        "PROMQL",
        "each node's demand, such as 'sum by (model) (rate(requests_total[1m]))'"
        " (default: observations from vLLM's or SGLang's metrics)",
    )
    replica_labels: tuple[str, ...] = option(
        "LABEL=REGEX",
        "observe only the replicas whose metrics have this label, such as namespace=prod",
        _matcher,
        repeat=True,
    )
    query_per: int | None = option(
        "TIME",
        "each value is the work in this much time: 1s for a rate (default: as the query says)",
        duration,
    )
    query_start: int | None = option(
        "WHEN",
        "where to begin: a date, or a time ago (default: 7d, but now for live observations)",
        moment,
    )
    query_end: int | None = option("WHEN", "where to end (default: now)", moment)
    query_delay: int | None = option(
        "TIME",
        "how long samples take to reach the server (default: 2s, or 15s with --query)",
        duration,
    )
    prometheus_auth: str | None = option("USER:PASSWORD", "basic authentication", secret=True)
    prometheus_token: str | None = option("TOKEN", "a bearer token", secret=True)
    prometheus_token_file: str | None = option(
        "FILE",
        "a file with a bearer token, which may be renewed at any time (or set"
        " STEADYFLEET_PROMETHEUS_TOKEN, or STEADYFLEET_PROMETHEUS_AUTH to USER:PASSWORD)",
    )
    prometheus_ca: str | None = option(
        "FILE", "the authorities to trust, as PEM (default: the system's)"
    )
    prometheus_cert: str | None = option("FILE", "our certificate for mutual TLS, as PEM")
    prometheus_key: str | None = option("FILE", "its key, unless --prometheus-cert holds that too")
    prometheus_header: tuple[list[tuple[str, str]], ...] = option(
        "NAME=VALUE",
        "a header to send, such as X-Scope-OrgID=team-a. It is never stored or shown (or set"
        " STEADYFLEET_PROMETHEUS_HEADER, with one on each line)",
        _headers,
        repeat=True,
        private=True,
    )


class FollowOptions(Group, title="the server to follow"):
    prometheus: str | None = option("URL", "the address of the Prometheus server")


_SHARED_WITH_RUN = [
    option
    for option in (*InputOptions.options, *CollectOptions.options)
    if option.name in ("node-field", "time-field", "weight-field", "listen")
]


class SumsOptions(Group, title="records, as `run` will read them", untyped=_SHARED_WITH_RUN):
    """For `follow`. With --listen, the gateway's events tell of its failures, not its metrics."""


def writes_sums(config: Config) -> bool:
    """True if `follow` writes the sums of --query, and False if it writes observations."""
    return "query" in config.given and "listen" not in config.given


def row_span_ms(config: Config) -> int:
    """--row-span, for a command that has no fleet to read it. 0 if it is not given."""
    try:
        return duration(config.given["row-span"]) if "row-span" in config.given else 0
    except ValueError as error:
        raise UsageError(f"--row-span: expected {error}.") from None
