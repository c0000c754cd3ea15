"""Turning a snapshot of version 1 into version 2."""

from typing import Any

import numpy as np

from steadyfleet._arrays import padded
from steadyfleet._limits import NEVER, NO_TIME

_UNDATED = NO_TIME + 1


def from_version_1(state: dict[str, Any], slot_ms: int) -> dict[str, Any]:
    """The same placement, controls and demand. What version 1 did not track starts empty."""
    old, now = state["demand"], state["now"]
    if "seen" in old:
        demand = _in_flight(old) if "end_times" in old else _rate(old)
        # Version 1 knew only the slot of each node's last request. Its end is the safe guess.
        last = np.where(old["count"] > 0, old["slot"], old["seen"])
        last = (
            np.full(len(last), _UNDATED) if now is None else np.minimum((last + 1) * slot_ms, now)
        )
        had_requests = (old["count"] > 0) | (old.get("floor", 0) > 0)
    else:
        demand, last, had_requests = old, _UNDATED, old["count"] > 0
    activity = {"last_request": np.where(had_requests, last, NO_TIME), "since": None}
    pool = state["pool"] | {"activity": activity}
    # The new defaults may call for a move at once, so the fleet decides before its next request.
    return state | {"pool": pool, "demand": demand, "queue": None, "settled": False}


def _slots(old: dict[str, Any]) -> dict[str, Any]:
    return {key: old[key] for key in ("born", "slot", "silent")}


def _in_flight(old: dict[str, Any]) -> dict[str, Any]:
    expiry = {"begun": old["count"].copy(), "begun_rows": [], "begun_by": [], "expired": 0.0}
    return old | expiry | {"slots": _slots(old)}


def _rate(old: dict[str, Any]) -> dict[str, Any]:
    size, noise = len(old["count"]), float(old["noise"])
    new = old | {
        "slots": _slots(old),
        "step": np.full(size, old["step"]),
        "new_step": old["step"],
        "expected": old["floor"].copy(),
        "noise": {
            "sums": np.zeros((4, 0)),
            "noise": np.full(size, noise),
            "usual": np.full(size, noise),
            "of_new_nodes": [noise, noise],
        },
    }
    for key in {"profile", "weekly"} & old.keys():
        new[key] = old[key] | {
            "withheld": [np.zeros(0, np.float32)] * len(old[key]["rows"]),
            "open_sum": np.zeros(0),
            "open_slots": 0,
            "open_last": 0,
            "last_mean": np.zeros(0),
            "reliability": {"error": np.zeros(0), "points": np.zeros(0)},
            "last_busy": old["slot"],
        }
    return new | _auto(old) if "weekly" in old else new


def _auto(old: dict[str, Any]) -> dict[str, Any]:
    """The last interval is a new mean, which starts as the one with the shortest half-life."""
    size = len(old["count"])
    sums, mass = padded(old["recent"]["sums"], size), old["recent"]["mass"]
    started = min(mass[0], 1.0)
    # Version 1 kept the errors of the whole fleet. Each node gets a share by its demand.
    errors = old["errors"].diagonal()
    shares = old["floor"] / max(old["floor"].sum(), 1e-300)
    return {
        "recent": {
            "sums": np.vstack((sums[0] / max(mass[0], 1.0), sums)),
            "mass": np.append(started, mass),
        },
        "blend": {
            "errors": np.append(errors[0], errors)[:, None] * shares,
            "forecasts": [np.vstack((each[:1], each)) for each in old["bets"]],
            "due": old["due"],
        },
        "jumps": {
            "threshold": np.full(size, np.inf),
            "watch_above": np.full(size, np.inf),
            "next_check": NEVER,
            "periods": np.full(size, -1),
            "first_count": np.zeros(size),
            "last_count": np.zeros(size),
            "rate": np.zeros(size),
        },
    }
