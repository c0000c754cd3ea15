"""How much `auto` trusts each of its means, learned for each node."""

import math
from typing import Any, Final

from librt.vecs import extend, vec
from mypy_extensions import i64

from steadyfleet._engine.columns import restore_columns, save_columns
from steadyfleet._engine.demand.rate import Edge, Traffic

MEANS: Final = 9
_FADE: Final = 0.5 ** (1 / 128)
"""The errors have a half-life of 128 slots."""
_FLEET_SHARE: Final = 1 / 3
"""How much the fleet's errors count beside a node's own."""
_MAX_PENDING: Final = 8
"""About this many forecasts wait to be judged. With a long move time, some slots get none."""
_TINY: Final = 1e-100


class Scores:
    """One node's forecasts, and how good they have been. Each list has an item for each mean."""

    def __init__(self) -> None:
        self.errors = vec[float]([0.0] * MEANS)
        """The fading sums of the squared errors."""
        self.latest = vec[float]([0.0] * MEANS)
        self.pending = vec[float]()
        """Earlier forecasts that are yet to be judged, one list after the other."""


class Blend:
    """A mean's weight is inversely proportional to the sixth power of its squared error.

    So means that are about equally good share the weight, and one whose squared error is half as
    large again as the best one's gets less than a tenth of that one's weight.
    """

    def __init__(self) -> None:
        self.scores: list[Scores] = []
        self._due: list[tuple[int, int]] = []
        """For each pending forecast: the slot that it is for, and where it is in `pending`."""
        self._place: i64 = -1
        """Where this edge's forecasts go, or −1 if they are not to be judged."""
        self._of_fleet = vec[float]([0.0] * MEANS)
        self._weights = vec[float]([0.0] * MEANS)

    def learn(self, edge: Edge, due: list[Traffic], lag: int) -> None:
        """Judge the forecasts whose slot is over. This edge's will be for `lag` slots later."""
        for traffic in due:
            errors = self.scores[traffic.node.index].errors
            # A silence fades the errors as one slot does: it says little about which mean is best.
            for mean in range(len(errors)):
                errors[mean] *= _FADE
        while self._due and self._due[0][0] < edge.opened:
            slot, place = self._due.pop(0)
            for traffic in due:
                arrived = traffic.arrived if slot == edge.closed else 0.0
                _judge(self.scores[traffic.node.index], place, arrived)
        self._share_fleet_errors(due)

        self._place = -1
        if not self._due or edge.opened + lag > self._due[-1][0] + lag // _MAX_PENDING:
            place, taken = 0, [each[1] for each in self._due]
            while place in taken:
                place += MEANS
            self._place = place
            self._due.append((edge.opened + lag, place))

    def add_empty(self, scores: Scores, slots: int) -> None:
        """A node has rested for so many slots. Its latest forecasts stand for those not made."""
        fade = math.pow(_FADE, slots)
        for mean, forecast in enumerate(scores.latest):
            scores.errors[mean] = scores.errors[mean] * fade + slots * forecast * forecast
        for _, place in self._due:
            _keep_latest(scores, place)

    def weigh(self, scores: Scores) -> vec[float]:
        """Keep a node's latest forecasts to be judged, and return their weights, which add to 1."""
        if self._place >= 0:
            _keep_latest(scores, self._place)
        errors, weights, of_fleet, total = scores.errors, self._weights, self._of_fleet, _TINY
        for error in errors:
            total += error
        share, trusted = 1 / total, 0.0
        for mean in range(len(errors)):
            inverse = 1 / (errors[mean] * share + of_fleet[mean])
            cube = inverse * inverse * inverse
            weights[mean] = cube * cube
            trusted += cube * cube
        share = 1 / trusted
        for mean in range(len(errors)):
            weights[mean] *= share
        return weights

    def save(self) -> dict[str, Any]:
        return {
            "scores": save_columns(self.scores, ["errors", "latest", "pending"]),
            "due": self._due,
        }

    def restore(self, state: dict[str, Any]) -> None:
        restore_columns(self.scores, state["scores"])
        self._due = [(slot, place) for slot, place in state["due"]]

    def _share_fleet_errors(self, due: list[Traffic]) -> None:
        sums, total = self._of_fleet, _TINY
        for mean in range(len(sums)):
            sums[mean] = 0.0
        for traffic in due:
            errors = self.scores[traffic.node.index].errors
            for mean in range(len(sums)):
                sums[mean] += errors[mean]
        for error in sums:
            total += error
        for mean in range(len(sums)):
            sums[mean] = _FLEET_SHARE * sums[mean] / total + 1e-9


def _judge(scores: Scores, place: i64, arrived: float) -> None:
    """A node that was not known when the forecasts were made had forecasts of 0."""
    errors, pending = scores.errors, scores.pending
    for mean in range(len(errors)):
        miss = (pending[place + mean] if place < len(pending) else 0.0) - arrived
        errors[mean] += miss * miss


def _keep_latest(scores: Scores, place: i64) -> None:
    if place >= len(scores.pending):
        scores.pending = extend(scores.pending, [0.0] * (place + MEANS - len(scores.pending)))
    pending, latest = scores.pending, scores.latest
    for mean in range(len(latest)):
        pending[place + mean] = latest[mean]
