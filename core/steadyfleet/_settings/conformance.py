"""Checking that a cost meets conditions (4) to (7), on which the greedy rule rests."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from steadyfleet._arrays import Floats, Ints
from steadyfleet._records import SettingsError
from steadyfleet._settings.costs import Cost

Vectorised = Callable[[Ints, Floats], Floats]

_DENSE = 64
_LARGEST_DEMAND = 1e9
_ROUNDING = 2.0**-46


def own_cost(function: Callable[[Any, Any], Any], servers: int) -> Cost:
    """Check a user's σ(x, y), which is written for arrays or for single numbers."""
    name = f"{getattr(function, '__module__', '')}:{getattr(function, '__qualname__', function)}"
    # For arrays x is a float, since 2**x would wrap around in 64 bits. Alone it is a Python int.
    takes_arrays = _takes(function, np.array([0.0, 1.0, 2.0]), np.array([3.0, 7.0, 0.0]))
    takes_scalars = _takes(function, np.float64(1), np.float64(3))
    on_arrays = function if takes_arrays else np.vectorize(function, otypes=[np.float64])

    def call(apply: Callable[[Any, Any], Any], x: Any, y: Any) -> Floats:
        try:
            with np.errstate(all="ignore"):
                return np.asarray(apply(x, y), float)
        except Exception as error:
            raise SettingsError(f"the cost {name} failed with {error!r}. Mend it.") from error

    def checked(cost: float, x: int, y: float) -> float:
        if not 0 <= cost < math.inf:
            raise SettingsError(
                f"the cost {name} is {cost} at x={x}, y={y:.12g}."
                " A cost must be finite and at least 0."
            )
        return cost

    def one(x: int, y: float) -> float:
        if not takes_arrays:
            return checked(call(function, x, y).item(), x, y)
        pair = np.array((x, y), float)
        return checked(call(function, *(pair if takes_scalars else pair[:, None])).item(), x, y)

    def many(x: Ints, y: Floats) -> Floats:
        x, y = np.broadcast_arrays(x, y)
        xs, ys = x.astype(float if takes_arrays else int).ravel(), y.flatten()
        costs = np.broadcast_to(call(on_arrays, xs, ys), xs.shape)
        first = int((np.isfinite(costs) & (costs >= 0)).argmin())
        checked(costs.item(first), x.item(first), y.item(first))
        return costs.reshape(x.shape)

    check(name, many, servers)
    return Cost(name, function=one)


def check(name: str, cost: Vectorised, servers: int) -> None:
    """Raise SettingsError at the first x and y of a grid where a condition fails beyond rounding.

    The grid has every x and y up to 64, and then spreads out to k servers and 10⁹ requests.
    """
    last = max(servers, 2)
    xs = _grid(last).astype(np.int64)[:, None]
    ys = _grid(_LARGEST_DEMAND)
    # Steps of one request come first, so that a failure is shown in the paper's own terms.
    finer = np.union1d(ys, np.arange(_DENSE) / 4)
    for y, more in ((ys, ys + 1), (finer[:-1], finer[1:])):
        rows = [np.minimum(xs + step, last) for step in range(3)]
        here, one, two = (cost(row, y) for row in rows)
        here_more, one_more = cost(rows[0], more), cost(rows[1], more)
        slack = _ROUNDING * (here + here_more + more)
        for number, promise, excess in (
            (4, "one more server must not raise the cost", one - here),
            (5, "more requests must not lower the cost", here - here_more),
            (
                6,
                "each server must save no more than the one before",
                np.where(xs + 2 <= last, (one - two) - (here - one), 0),
            ),
            (
                7,
                "a server must save no less as requests grow",
                (here - one) - (here_more - one_more),
            ),
        ):
            if len(broken := np.argwhere(excess > slack)):
                row, column = broken[0]
                raise SettingsError(
                    f"the cost {name} breaks condition ({number}) at x={xs[row, 0]},"
                    f" y={y[column]:.12g}: {promise}. Mend it, or use a built-in cost."
                )


def _grid(top: float) -> Floats:
    return np.union1d(np.arange(min(top, _DENSE) + 1), np.rint(np.geomspace(1, top, _DENSE)))


def _takes(function: Callable[[Any, Any], Any], x: Any, y: Any) -> bool:
    try:
        with np.errstate(all="ignore"):
            return bool(np.asarray(function(x, y), float).shape == x.shape)
    except Exception:
        return False
