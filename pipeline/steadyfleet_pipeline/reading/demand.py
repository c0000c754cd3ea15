"""Deciding which rows of a chunk are demand, from a gateway's events or from an HTTP status."""

import hashlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from steadyfleet_pipeline.reading.batch import (
    ANSWER_BITS,
    CANCELLED,
    FAILED,
    HELD,
    SERVED,
    LeftOut,
    Timing,
)
from steadyfleet_pipeline.reading.chunk import IGNORED, RowErrors
from steadyfleet_pipeline.reading.fields import Names
from steadyfleet_pipeline.reading.gateway import REASONS, RequestEvent, outcome_of_status
from steadyfleet_pipeline.reading.rules import Rules
from steadyfleet_pipeline.reading.values.numbers import plain_number
from steadyfleet_pipeline.reading.values.text import as_text, is_blank

Outcomes = NDArray[np.uint8]

_UNDER_WAY, _FIRST_REASON = 16, 17
_CODES: dict[str, int] = {
    "served": SERVED,
    "failed": FAILED,
    "cancelled": CANCELLED,
    "held": HELD,
    **{reason: code for code, reason in enumerate(REASONS, _FIRST_REASON)},
}
_PROBE_PATHS = (
    *("/health", "/healthz", "/ready", "/readyz", "/live", "/livez", "/ping", "/metrics"),
    *("/health/liveliness", "/health/liveness", "/health/readiness", "/health_generate"),
    "/v1/models",
)
_PROBE_AGENTS = ("kube-probe/", "ELB-HealthChecker/", "GoogleHC/", "Envoy/HC", "Prometheus/")


def keep_demand(
    errors: RowErrors, rules: Rules
) -> tuple[Outcomes | None, NDArray[np.int64] | None]:
    """Leave out the rows that are no demand. Returns a batch's `outcomes` and `ids`."""
    chunk = errors.chunk
    events = chunk.events()
    if not (events or rules.id or chunk.columns.keys() & rules.known.status):
        return None, None
    codes, ids = _by_status(errors, rules), np.zeros(len(chunk), np.int64)
    codes[list(events)] = [_CODES[event.outcome] for event in events.values()]
    ids[list(events)] = list(map(_id_of_event, events.values()))
    if rules.id:
        _read(errors, (rules.id.name,), errors.good, lambda id_: _digest(as_text(id_)), ids)
        codes[(ids != 0) & (codes == 0)] = SERVED
    if rules.duration:  # A held request has no duration yet, and counts when it ends.
        codes[codes == HELD] = _UNDER_WAY
    rows = np.flatnonzero((codes >= _FIRST_REASON) & errors.good)
    reasons = (REASONS[code - _FIRST_REASON] for code in codes[rows].tolist())
    errors.left_out += map(LeftOut, reasons, chunk.origins[rows].tolist(), ids[rows].tolist())
    errors.reject(codes >= _UNDER_WAY, lambda _: IGNORED)
    return codes if codes.any() else None, ids if ids.any() else None


def timings(errors: RowErrors) -> NDArray[np.object_] | None:
    """A batch's `details`: the `Timing` of each event that has both an arrival and an end."""
    details = None
    for row, event in errors.chunk.events().items():
        if event.arrived and event.ended and (age := event.ended - event.arrived) >= 0:
            first_token = event.first_token and min(max(event.first_token - event.arrived, 0), age)
            details = np.full(len(errors.chunk), None) if details is None else details
            details[row] = Timing(age, first_token, event.output_tokens or 0, event.answered_by)
    return details


def _by_status(errors: RowErrors, rules: Rules) -> Outcomes:
    known, codes = rules.known, np.zeros(len(errors.chunk), np.uint8)
    _read(errors, known.status, errors.good, _code_of_status, codes)
    for names, test, rows, reason in (
        (known.response_flags, _is_rate_limit, codes == FAILED, "rate_limited"),
        (known.path, _is_probe_path, codes != 0, "health_check"),
        (known.user_agent, _is_probe_agent, codes != 0, "health_check"),
    ):
        passed = np.zeros(len(codes), np.bool_)
        _read(errors, names, rows, test, passed)
        codes[passed] = _CODES[reason]
    return codes


def _read(
    errors: RowErrors,
    names: Names,
    rows: NDArray[np.bool_],
    parse: Callable[[object], object],
    into: NDArray[Any],
) -> None:
    """Fill these rows of `into` that are still 0, from each of the fields in turn."""
    for name in names:
        if name in errors.chunk.columns:
            errors.parse_rows(errors.chunk.columns[name], rows & (into == 0), parse, into)


def _code_of_status(value: object) -> int:
    """A field called `status` may hold anything. Only an HTTP status says something."""
    status = plain_number(value)
    is_http = not math.isnan(status) and 100 <= status < 600 and status.is_integer()
    return _CODES[outcome_of_status(int(status))] if is_http else 0


def _is_rate_limit(flags: object) -> bool:
    return isinstance(flags, str) and "RL" in flags.split(",")


def _is_probe_path(path: object) -> bool:
    return isinstance(path, str) and path.partition("?")[0].rstrip("/").endswith(_PROBE_PATHS)


def _is_probe_agent(agent: object) -> bool:
    return isinstance(agent, str) and agent.startswith(_PROBE_AGENTS)


def _id_of_event(event: RequestEvent) -> int:
    prompt, output = event.prompt_tokens or 0, event.output_tokens or 0
    if event.id and event.outcome == "served" and (prompt or output):
        return _digest(event.id) + 1 + (prompt * 7919 + output) % ((1 << ANSWER_BITS) - 1)
    return _digest(event.id)


def _digest(id_: str | None) -> int:
    """A positive 64-bit number whose `ANSWER_BITS` are 0, or 0 for no id."""
    if id_ is None or is_blank(id_):
        return 0
    data = hashlib.blake2b(id_.encode(errors="replace"), digest_size=8).digest()
    return int.from_bytes(data) >> (ANSWER_BITS + 1) << ANSWER_BITS
