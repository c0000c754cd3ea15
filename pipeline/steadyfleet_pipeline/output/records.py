"""Moves and summaries as JSON objects. Outside programs rely on these keys."""

from collections import Counter
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from typing import Any

from steadyfleet import Move, Replicas, Summary

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_OF_OBSERVATION = "observation_"


def iso(ms: int | None) -> str | None:
    """Write epoch milliseconds as `2026-01-05T08:00:00.000Z`."""
    if ms is None:
        return None
    return (_EPOCH + timedelta(milliseconds=ms)).isoformat(timespec="milliseconds")[:-6] + "Z"


def move_record(move: Move) -> dict[str, Any]:
    return {
        "fleet": move.fleet,
        "seq": move.seq,
        "time": iso(move.time),
        "requests": move.requests,
        "reason": move.reason,
        "from": move.source,
        "to": move.target,
        "from_servers": move.source_servers,
        "to_servers": move.target_servers,
        "service_cost": move.service_cost,
        "optimal_cost": move.optimal_cost,
        "threshold": move.threshold,
        "explanation": move.explanation,
    }


def summary_record(
    summary: Summary,
    rejected: Mapping[str, int] | None = None,
    zero_weight: int = 0,
    left_out: Mapping[str, int] | None = None,
) -> dict[str, Any]:
    """`rejected` counts the unusable records by reason, and `left_out` those that were no demand.

    A record that an earlier release stored may lack the keys after `neediest`.
    """
    rejections = Counter(rejected) + Counter(summary.rejected)
    of_observations = {
        reason.removeprefix(_OF_OBSERVATION): rejections.pop(reason)
        for reason in sorted(rejections)
        if reason.startswith(_OF_OBSERVATION)
    }
    neediest = summary.neediest
    return {
        "fleet": summary.fleet,
        "servers": summary.servers,
        "reserve": summary.reserve,
        "requests": summary.requests,
        "rejected": rejections.total(),
        "moves": summary.moves,
        "service_cost": summary.service_cost,
        "optimal_cost": summary.optimal_cost,
        "threshold": summary.threshold,
        "placement": summary.placement,
        "demand": summary.demand,
        "rejections": dict(sorted(rejections.items())),
        "moves_by_reason": dict(sorted(summary.moves_by_reason.items())),
        "time": iso(summary.time),
        "paused": summary.paused,
        "drained": list(summary.drained),
        "pinned": summary.pinned,
        "neediest": neediest and {"node": neediest[0], "gain": neediest[1]},
        "starved": list(summary.starved),
        "waiting": summary.waiting,
        "missed": summary.missed,
        "missed_total": summary.missed_total,
        "expired": summary.expired,
        "zero_weight": zero_weight,
        "sizes": summary.sizes,
        "unmet_minimums": summary.unmet_minimums,
        "held": summary.held,
        "left_out": dict(sorted((left_out or {}).items())),
        "observed": {node: _replicas_record(real) for node, real in summary.observed.items()},
        "rejected_observations": of_observations,
        "absurd": {
            node: {"time": iso(time), "weight": weight}
            for node, (time, weight) in summary.absurd.items()
        },
    }


def _replicas_record(real: Replicas) -> dict[str, Any]:
    return {
        "time": iso(real.time),
        "silent": real.is_silent,
        "ready": real.ready,
        "running": real.running,
        "waiting": real.waiting,
        "finished": real.finished,
        "failed": real.failed,
        "slow": real.slow,
        "capacity": real.capacity,
        "capacity_source": real.capacity_source,
        "start_time": real.start_time,
        "start_time_learned": real.is_start_time_learned,
        "stuck": real.is_stuck,
        "retry_at": iso(real.retry_at),
        "trouble": real.trouble,
    }
