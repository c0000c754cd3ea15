"""Lines of text logs. Each format is one pattern, whose named groups are the fields.

Two kinds of group give further fields. `request` gives `method`, `url`, `path` and `protocol`, and
`path` is also the default node. `duration_ms` or `duration_s` gives `duration`, with its unit.
"""

import re
from collections.abc import Iterable
from typing import Any

from steadyfleet_pipeline.reading.rejections import Unusable, described
from steadyfleet_pipeline.reading.values.pattern import TimedPattern
from steadyfleet_pipeline.reading.values.text import value_text

CUSTOM, CONTAINER = "--line-pattern", "container log"

_QUOTED = r'[^"\\]*+(?:\\.[^"\\]*+)*+'
_ISO = r"\d{4}-\d\d-\d\dT[\d:.]++(?:Z|[+-][\d:]++)"
_COMMON = (
    r"(?:(?P<vhost>\S++) )?(?P<host>\S++) \S++ (?P<user>\S++) \[(?P<time>[^\]]{8,40})\]"
    rf' "(?P<request>{_QUOTED})" (?P<status>\d{{3}}|-) (?:(?P<bytes>\d++)|(?P<_no_size>-))'
    r"(?!\S)"
)
# Envoy does not escape a quote in a path or a header.
_ENVOY_START = (
    rf'\[(?P<time>{_ISO})\] "(?P<request>\S++ \S++ [^\s"]++)" (?P<status>\d++) '
    r"(?P<response_flags>\S++)"
)
_ENVOY_END = (
    r' (?P<bytes_received>\d++) (?P<bytes>\d++) (?P<duration_ms>\d++|-) \S++ "[^"]*+"'
    r' "(?P<user_agent>.*?)" "[^"]*+" "(?P<authority>[^"]*+)" '
)
# They are tried in this order. An access log's pattern also fits the start of some others.
_PATTERNS = {
    # As a container runtime writes it, or as `kubectl logs --timestamps` prints it.
    CONTAINER: (
        rf"(?P<time>{_ISO}) (?:(?P<stream>stdout|stderr) [FP](?::\S*+)?(?: |$)|(?=\{{|\[))"
        r"(?P<message>.*)"
    ),
    "Envoy": rf'{_ENVOY_START}{_ENVOY_END}"(?P<upstream>[^"]*+)"',
    "Istio": rf'{_ENVOY_START} \S++ \S++ "[^"]*+"{_ENVOY_END}"[^"]*+" (?P<upstream>\S++)',
    "ingress-nginx": (
        rf'{_COMMON} "(?P<referer>{_QUOTED})" "(?P<user_agent>{_QUOTED})" (?P<bytes_received>\d++)'
        r" (?P<duration_s>[\d.]++) \[(?P<upstream>[^\]]*+)\] \["
    ),
    "access log": (
        rf'{_COMMON}(?: "(?P<referer>{_QUOTED})(?:" "(?P<user_agent>{_QUOTED}))?'
        r'(?:"|(?P<_cut>\\?$)))?'
    ),
    "HAProxy": (
        r"(?:[^\[\",{]*+\[\d++\]: )?(?P<host>\S+):\d++ \[(?P<time>[^\]]{8,40})\] (?P<frontend>\S++)"
        r" (?P<upstream>[^\s/]++)/(?P<server>\S++) (?:-?\d++/){4}\+?(?P<duration_ms>\d++)"
        r' (?P<status>-?\d++) \+?(?P<bytes>\d++) [^"]*+"(?P<request>[^"]*+)'
    ),
    # The first time in the line is that of the response. `time` is when the request arrived.
    "AWS ALB": (
        rf"[a-z2]++ (?P<end_time>{_ISO}) \S++ (?P<host>\S+):\d++ \S++ \S++"
        r" (?:-1|(?P<duration_s>[\d.]++)) \S++ (?P<status>\S++) \S++ (?P<bytes_received>\d++)"
        rf' (?P<bytes>\d++) "(?P<request>{_QUOTED})" "(?P<user_agent>{_QUOTED})" \S++ \S++'
        rf' (?:[^\s/]*+/(?P<upstream>[^\s/]++)\S*+|-) "{_QUOTED}" "(?P<authority>[^"]*+)" "[^"]*+"'
        r" \S++ (?P<time>\S++)"
    ),
}
FORMATS = {name: re.compile(pattern) for name, pattern in _PATTERNS.items()}

NOTES = {
    "_no_size": "the size is '-', which is 0 bytes.",
    "_cut": "the line is cut off after the request, which was still counted.",
}
"""The groups that are not fields, and what to report where one has matched."""

_ORIGIN = re.compile(r"^https?://[^/]*+")
_FROM_REQUEST = ("method", "url", "path", "protocol", "node")
_DURATIONS = ("duration_ms", "duration_s")


class LineParser:
    """Reads a line by `--line-pattern`, or else by the first known format that it fits."""

    def __init__(self, pattern: re.Pattern[str] | None) -> None:
        self._pattern = pattern
        self._timed = TimedPattern(pattern, "line-pattern") if pattern else None

    def start_batch(self) -> None:
        if self._timed:
            self._timed.start_batch()

    def parse(self, line: str, likely: str = "") -> tuple[str, dict[str, Any]] | None:
        """The format and fields of an `escaped` line. The format `likely` is tried first."""
        if self._timed:
            parsed = _by_pattern(self._timed, line)
        elif likely and (match := FORMATS[likely].match(line)):
            parsed = likely, _known(match.groupdict(), likely)
        else:
            matches = ((form, pattern.match(line)) for form, pattern in FORMATS.items())
            parsed = next(((form, _known(m.groupdict(), form)) for form, m in matches if m), None)
        if parsed and not line.isascii():
            form, fields = parsed
            for name, text in fields.items():
                if text and (form, name) != (CONTAINER, "message"):
                    fields[name] = value_text(text)
        return parsed

    def names(self, form: str) -> list[str]:
        """The fields that lines of this format have."""
        groups: Iterable[str] = (self._pattern or FORMATS[form]).groupindex
        names = [name for name in groups if form == CUSTOM or name not in ("request", *NOTES)]
        names += _FROM_REQUEST if "request" in groups else ()
        names += ["duration"] if set(_DURATIONS) & set(groups) else []
        return list(dict.fromkeys(names))

    def mismatch(self, line: str) -> Unusable:
        what = "does not fit --line-pattern" if self._pattern else "is not a line of an access log"
        return Unusable("bad_row", f"{described(line)} {what}.", line)


def _by_pattern(pattern: TimedPattern, line: str) -> tuple[str, dict[str, Any]] | None:
    found, container = pattern.search(line), FORMATS[CONTAINER].match(line)
    if not found:
        return (CONTAINER, container.groupdict()) if container else None
    time = {"time": container["time"]} if container else {}
    return CUSTOM, time | _derived(found.groupdict()) | found.groupdict()


def _known(fields: dict[str, Any], form: str) -> dict[str, Any]:
    _derived(fields)
    if form in ("AWS ALB", "HAProxy"):  # These log the scheme and the host too.
        fields["node"] = fields["path"] = _ORIGIN.sub("", fields["path"])
    if fields.get("upstream") == "-":
        fields["upstream"] = None
    if fields.get("_no_size"):
        fields["bytes"] = "0"
    return fields


def _derived(fields: dict[str, Any]) -> dict[str, Any]:
    """Add the fields that follow from the request line and from the duration."""
    if (request := fields.get("request")) is not None:
        fields["method"], _, url = request.partition(" ")
        target, _, protocol = url.rpartition(" ")
        url, protocol = (target, protocol) if protocol.startswith(("HTTP/", "-")) else (url, "")
        fields["url"], fields["protocol"] = url, protocol
        fields["node"] = fields["path"] = "" if url == "-" else url.partition("?")[0]
    if (amount := fields.get("duration_ms") or fields.get("duration_s")) and amount != "-":
        fields["duration"] = amount + ("ms" if fields.get("duration_ms") else "s")
    return fields
