"""Logging a fleet's shortages, and their ends, at a limited rate."""

import logging
import math
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from steadyfleet_pipeline.output import warnings
from steadyfleet_pipeline.output.text import listed

log = logging.getLogger(__name__)

REPEAT_SECONDS = 60
"""Each kind of line is logged at most this often for a fleet."""
MAX_LINES = 20
"""The most lines in that time for all fleets together. Further ones are logged later."""

_FAULTS: dict[str, tuple[int, Callable[[Mapping[str, Any]], str], str]] = {
    "minimums": (logging.ERROR, warnings.minimum_warning, "All minimums are met again."),
    "held": (logging.WARNING, warnings.hold_warning, "No node is held any more."),
    "trouble": (logging.WARNING, warnings.trouble_warning, "Requests no longer fail or wait."),
    "stuck": (logging.WARNING, warnings.stuck_warning, "No replica is stuck any more."),
    "silent": (logging.WARNING, warnings.silence_warning, "Observations are no longer missing."),
    "absurd": (logging.WARNING, warnings.absurd_warning, "The absurd request is forgotten."),
    "name_mismatch": (
        logging.WARNING,
        lambda summary: summary.get("name_mismatch", ""),
        "The requests no longer miss all workloads.",
    ),
}
"""By kind: the level and the text of the line, and the line for when the fault ends."""


@dataclass(slots=True)
class _Logged:
    """What the log has said about one fleet."""

    starved: set[str] = field(default_factory=set)
    expired: float = 0
    similar_names: str = ""
    names_checked: tuple[float, int] = (-math.inf, 0)
    """When the names were last compared, and how many there were."""
    servers: int | None = None
    faults: dict[str, str] = field(default_factory=dict)
    """The last text of each kind in `_FAULTS`."""
    bad_observations: set[str] = field(default_factory=set)
    """The reasons for which observations were rejected."""
    times: dict[str, float] = field(default_factory=dict)
    """When each kind of line was last logged."""


class FleetLog:
    """Compares each new summary with what was last logged, so a delayed line is never stale."""

    def __init__(self, now: Callable[[], float] = time.monotonic) -> None:
        self._now = now
        self._fleets: defaultdict[str, _Logged] = defaultdict(_Logged)
        self._delayed: dict[str, Mapping[str, Any]] = {}
        """The latest summary of each fleet for which the limits have put a line off."""
        self._line_times = deque([-math.inf] * MAX_LINES, maxlen=MAX_LINES)

    def update(self, summaries: Iterable[Mapping[str, Any]]) -> None:
        """Log what is new in these summaries, and the lines that had to wait."""

        def last_line(summary: Mapping[str, Any]) -> float:
            return max(self._fleets[summary["fleet"]].times.values(), default=-math.inf)

        latest, self._delayed = self._delayed | {each["fleet"]: each for each in summaries}, {}
        for summary in sorted(latest.values(), key=last_line):  # The longest wait goes first.
            self._update(summary, self._fleets[summary["fleet"]])

    def _update(self, summary: Mapping[str, Any], logged: _Logged) -> None:
        fleet, starved = summary["fleet"], summary["starved"]
        if logged.servers is None:
            logged.servers = summary.get("configured_servers", summary["servers"])
        if (servers := summary["servers"]) != logged.servers and self._may_log(summary, "pool"):
            level = logging.WARNING if servers < logged.servers else logging.INFO
            log.log(level, "Fleet %r: the pool went from %d to %d.", fleet, logged.servers, servers)
            logged.servers = servers
        for key, (level, warning, end) in _FAULTS.items():
            text = warning(summary)
            if text != logged.faults.get(key, "") and self._may_log(summary, key):
                logged.faults[key] = text
                log.log(level if text else logging.INFO, "Fleet %r: %s", fleet, text or end)
        new = [node for node in starved if node not in logged.starved]
        if new and self._may_log(summary, "starved"):
            logged.starved.update(new)
            line = f"Fleet {fleet!r}: starved, with requests and no ready server: {listed(new)}."
            advice = warnings.zero_weight_warning(summary, new) or "See `steadyfleet status`."
            log.warning("%s %s", line, advice)
        ended = logged.starved.difference(starved)
        if ended and self._may_log(summary, "ended"):
            logged.starved -= ended
            log.info("Fleet %r: no longer starved: %s.", fleet, listed(sorted(ended)))
        if summary["expired"] > logged.expired and self._may_log(summary, "expired"):
            logged.expired = summary["expired"]
            log.warning("Fleet %r: %s", fleet, warnings.expiry_warning(summary))
        reasons = sorted(set(summary.get("rejected_observations", ())) - logged.bad_observations)
        if reasons and self._may_log(summary, "observations"):
            logged.bad_observations.update(reasons)
            log.warning("Fleet %r: observations were rejected as %s.", fleet, ", ".join(reasons))
        self._compare_names(summary, logged)

    def _compare_names(self, summary: Mapping[str, Any], logged: _Logged) -> None:
        """Warn of names that look alike. This is slow, so it waits for new names and a minute."""
        (checked_at, count), names, now = logged.names_checked, summary["demand"], self._now()
        if len(names) == count:
            return
        if now - checked_at < REPEAT_SECONDS:
            self._delayed[summary["fleet"]] = summary
        elif (text := warnings.similar_names_warning(names)) in ("", logged.similar_names):
            logged.names_checked = now, len(names)
        elif self._may_log(summary, "names"):
            logged.names_checked, logged.similar_names = (now, len(names)), text
            log.warning("Fleet %r: %s", summary["fleet"], text)

    def _may_log(self, summary: Mapping[str, Any], kind: str) -> bool:
        """True if the limits allow a line of this kind now. The line then counts against them."""
        now, logged = self._now(), self._fleets[summary["fleet"]]
        if now - max(logged.times.get(kind, -math.inf), self._line_times[0]) < REPEAT_SECONDS:
            self._delayed[summary["fleet"]] = summary
            return False
        logged.times[kind] = now
        self._line_times.append(now)
        return True
