"""Turning a snapshot of version 2 into version 3.

Version 2 has arrays with one item for each node along their last axis. An array that is shorter
than that has zeros for the remaining nodes.
"""

from typing import Any

import numpy as np

from steadyfleet._arrays import Floats, padded
from steadyfleet._limits import NEVER, NO_CLOCK, NO_REQUEST, NO_TIME
from steadyfleet._settings.rule import Rule


def from_version_2(state: dict[str, Any], rule: Rule) -> dict[str, Any]:
    pool, demand, queue = state["pool"], state["demand"], state["queue"]
    names, servers, activity = pool["names"], pool["x"], pool["activity"]
    index = {name: number for number, name in enumerate(names)}
    last, anchor = activity["last_request"], pool.get("optimum")
    controls = {"pool": None, "held": {}, "expiries": [], "keeps_clock": False} | pool["controls"]
    lag = state.get("lag") or {"first_minute": None, "usual": [0, 0], "pending": []}
    minute, largest = lag["pending"][-1] if lag["pending"] else (NO_CLOCK, 0)
    return state | {
        "fleet": pool["name"],
        "names": names,
        "now": _time(state["now"]),
        "controls": controls,
        "placement": {
            "servers": servers,
            "anchor": servers if anchor is None else padded(anchor, len(names)),
            "requests": pool["requests"],
            "moves": pool["moves"],
            "forgone": [],
        },
        "limits": {
            "nodes": {
                "last_request": np.where(last > NO_REQUEST, last, NO_REQUEST + (last > NO_TIME))
            },
            "since": _time(activity["since"]),
            "stays": [[index[node], until, count] for until, node, count in controls["stays"]],
        },
        "slot_ms": rule.longest_slot_ms,
        "demand": _demand(demand, len(names), rule),
        "queues": queue and _queues(queue, demand["count"], names, rule),
        "observations": None,
        "absurd": [],
        "lags": {
            "first_minute": _time(lag["first_minute"]),
            # Version 2 could take a backlog's lag for the usual one. A steady lag soon shows again.
            "steady": [0, 0],
            "occasional": lag["usual"],
            "last": [minute, largest, 0],
            "earlier": [*lag["pending"][:-1], *([(minute - 2, lag["usual"][1])] * bool(largest))],
        },
    }


def _time(time: int | None) -> int:
    return NO_CLOCK if time is None or time == NO_TIME else time


def _lists(rows: list[Floats], size: int) -> dict[str, Any]:
    """A list for each node, with an item from each row."""
    joined = np.array([padded(row, size) for row in rows], np.float64).T.ravel()
    return {"lengths": np.full(size, len(rows)), "joined": joined}


def _demand(old: dict[str, Any], size: int, rule: Rule) -> dict[str, Any]:
    new: dict[str, Any] = {"nodes": {"forecast": old["count"]}}
    if "slots" in old:
        new["slots"] = [_time(old["slots"]["born"]), old["slots"]["slot"], old["slots"]["silent"]]
        new |= _in_flight(old, size) if "end_times" in old else _rate(old, size, rule)
    return new | _auto(old, size) if "weekly" in old else new


def _in_flight(old: dict[str, Any], size: int) -> dict[str, Any]:
    ones, weights, squares = old["fresh"]
    return {
        "begun": {"in_slot": old["begun"], "in_groups": _lists(old["begun_rows"], size)},
        "group_ends": old["begun_by"],
        "ends": [old["end_times"], old["end_nodes"], old["end_weights"]],
        "noise": [old["noise"], *old["moments"], ones + weights, ones + squares],
        "expired": old["expired"],
    }


def _rate(old: dict[str, Any], size: int, rule: Rule) -> dict[str, Any]:
    means, noise = [old[key] for key in ("recent", "surprise") if key in old], old["noise"]
    sums = old["ring"] if "ring" in old else [row for each in means for row in each["sums"]]
    noise_sums = ("misses", "levels", "usual_misses", "usual_levels")
    return {
        "traffic": {key: old[key] for key in ("floor", "base", "step")}
        | {
            "on_time": np.maximum(old["count"] - old["borrowed"], 0),
            "late": old["borrowed"],
            "expected": old["expected"] / (rule.interval_ms / rule.longest_slot_ms),
            "sums": _lists(list(sums), size),
        },
        "noise": dict(zip(noise_sums, padded(noise["sums"], size), strict=True))
        | {"full": noise["noise"], "usual": noise["usual"]},
        "new_nodes": [old["new_step"], *noise["of_new_nodes"]],
        "means": [seen for each in means for seen in each["mass"].tolist()],
        "profiles": [_profile(old[key], size) for key in ("profile", "weekly") if key in old],
    }


def _profile(old: dict[str, Any], size: int) -> dict[str, Any]:
    parts = zip(old["rows"], old["withheld"], old["mass"], old["updated"], strict=True)
    records = {key: old[key] for key in ("open_sum", "last_mean")} | old["reliability"]
    return {
        "parts": [[number, *part] for number, part in enumerate(parts) if part[2]],
        "records": {key: padded(column, size) for key, column in records.items()},
        "open": [old["open_slots"], old["open_last"], old["last_busy"]],
    }


def _auto(old: dict[str, Any], size: int) -> dict[str, Any]:
    blend, jumps = old["blend"], dict(old["jumps"])
    pending = [row for forecasts in blend["forecasts"] for row in forecasts]
    check_at, jumps["measure_above"] = jumps.pop("next_check"), jumps.pop("watch_above")
    return {
        "blend": {
            "scores": {
                "errors": _lists(list(blend["errors"]), size),
                "pending": _lists(pending, size),
            },
            "due": [
                [slot, place * len(blend["errors"])] for place, slot in enumerate(blend["due"])
            ],
        },
        "jumps": jumps,
        "check_at": min(check_at, NEVER),
        "awake": np.arange(size),
    }


def _queues(old: dict[str, Any], count: Floats, names: list[str], rule: Rule) -> dict[str, Any]:
    own = [rule.node(name) for name in names]
    has_deadline = np.array([bool(node.deadline_ms) for node in own])
    in_step = [float(node.capacity or 1) * rule.queue_step_ms / rule.interval_ms for node in own]
    arriving = (old["carried"] + (count - old["mark"])) * has_deadline
    late, unused = old["late"] * has_deadline, old["unused"] * has_deadline
    busy: dict[int, Any] = {node: [] for node in (arriving + late + unused).nonzero()[0].tolist()}
    columns = (old[f"batch_{key}"].tolist() for key in ("nodes", "due", "ends", "sizes"))
    for node, due, end, size in zip(*columns, strict=True):
        busy.setdefault(node, []).append([due, size, min(size, end - old["done"].item(node))])
    batches = np.array([batch for own in busy.values() for batch in own]).reshape(-1, 3)
    starting = np.array(sorted(old["starting"], key=lambda each: each[1]), np.int64).reshape(-1, 2)
    return {
        "queues": {key: old[key] for key in ("ready", "adjustment", "saveable", "missed")}
        | {
            "opened": np.full(len(names), _time(old["tick"][0])),
            "ready_at_open": np.rint(old["per_tick"] / in_step),
            "placed_at_open": old["held"],
            "starting": {
                "lengths": np.bincount(starting[:, 1], minlength=len(names)),
                "joined": starting[:, 0].astype(np.float64),
            },
            "arriving": arriving,
            "late": late,
            "unused": unused,
        },
        "busy": [(node, len(own)) for node, own in busy.items()],
        "batches": dict(zip(("due", "size", "left"), batches.T, strict=True)),
        "step_end": old["tick"][1] if busy else NEVER,
        "missed_total": old["missed_total"],
    }
