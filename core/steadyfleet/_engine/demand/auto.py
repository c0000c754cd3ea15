"""`auto`: a forecast that blends several means, by how well each has done at each node."""

from typing import Any, Final

import numpy as np
from librt.vecs import vec

from steadyfleet._durations import DAY, MINUTE, SECOND, WEEK, rounded_up
from steadyfleet._engine.columns import restore_columns, save_columns
from steadyfleet._engine.demand import jumps
from steadyfleet._engine.demand.blend import Blend, Scores
from steadyfleet._engine.demand.jumps import Jump
from steadyfleet._engine.demand.outlook import Outlook
from steadyfleet._engine.demand.rate import Edge, Traffic
from steadyfleet._engine.demand.seasonal import WithProfile
from steadyfleet._engine.node import Node, Nodes
from steadyfleet._limits import NEVER
from steadyfleet._settings.rule import Rule

_HALF_LIVES: Final = [0.0, 1.0, 4.0, 16.0, 64.0, 256.0]
_DAILY: Final = 6
_WEEKLY: Final = 7
_CORRECTED: Final = 8
"""The places of the other means in the blend, after those of the half-lives."""

_SHORTEST_PERIOD: Final = 30 * SECOND
_MOST_PERIODS: Final = 60
_FEWEST_PERIODS: Final = 4
"""Jumps are measured in periods. A slot with fewer than this is over too soon for that."""

_REST: Final = 10 * MINUTE
_SILENT_SLOTS: Final = 16
_NEGLIGIBLE: Final = 1 / 4
"""Of a node's usual noise, which is about the weight of one request."""


class Auto(WithProfile):
    """Blends six recent means, the daily and the weekly profile, and the corrected daily one.

    A blend follows a sudden change only in part. So the forecast is also at least the level of a
    jump in the last slot, and it follows a profile in full where that expects a sudden change.

    A silent node of which next to nothing is expected **rests**: until its next request, it is
    forecast anew only every ten minutes.
    """

    def __init__(self, rule: Rule, nodes: Nodes, slot_ms: int) -> None:
        super().__init__(rule, nodes, slot_ms, _HALF_LIVES, [DAY, WEEK], memory=15 * DAY)
        self._lead = rule.move_time_ms
        self._blend = Blend()
        self._jumps: list[Jump] = []
        self._measured: dict[int, Traffic] = {}
        self._check_at, self._period = NEVER, self._measuring_period()
        self._rest_slots = max(_REST // self.slot_ms, 1)
        self._awake: list[Traffic] = []

    def add(self, node: Node) -> None:
        super().add(node)
        self._blend.scores.append(Scores())
        self._jumps.append(Jump(self.noise_of_slot(self.traffic[-1])))
        self._awake.append(self.traffic[-1])

    def keep(self, old_indexes: list[int]) -> None:
        super().keep(old_indexes)
        self._blend.scores = [self._blend.scores[index] for index in old_indexes]
        self._jumps = [self._jumps[index] for index in old_indexes]
        self._awake = [traffic for traffic in self._awake if traffic.node.index >= 0]
        self._measured = {t.node.index: t for t in self._measured.values() if t.node.index >= 0}

    def use(self, rule: Rule) -> None:
        super().use(rule)
        self._lead, self._period = rule.move_time_ms, self._measuring_period()

    def count(self, node: Node, weight: float, time: int, now: int, duration: int) -> float:
        traffic = self.traffic[node.index]
        if traffic.rests:
            self._wake(traffic, self.slot)
        weight = super().count(node, weight, time, now, duration)
        if self._period and _counted(traffic) > self._jumps[node.index].measure_above:
            self._measured[node.index] = traffic
            if self._check_at == NEVER:
                self._check_at = now + self._period - (now - self.opened_at()) % self._period
        return weight

    def level(self, traffic: Traffic) -> float:
        count = _counted(traffic)
        jumped = self._jumps[traffic.node.index].level(count) * self.scale
        return max(max(traffic.floor, traffic.base + traffic.step * count), jumped)

    def next_check(self) -> int:
        return self._check_at

    def check(self) -> None:
        share = self._period / self.slot_ms
        for index, traffic in list(self._measured.items()):
            jump = self._jumps[index]
            jump.check(_counted(traffic), traffic.expected, self.noise_of_slot(traffic), share)
            self.publish(traffic)
            if jump.periods < 0:
                del self._measured[index]
        self._check_at = self._check_at + self._period if self._measured and share else NEVER

    def due_at(self, edge: Edge) -> list[Traffic]:
        if self._ends_rest(edge):
            for traffic in self.traffic:
                if traffic.rests:
                    self._wake(traffic, edge.closed)
        return self._awake

    def forecast(self, edge: Edge, due: list[Traffic]) -> None:
        self._check_at, self._measured = NEVER, {}
        # The means are judged at the distance at which they are used.
        self._blend.learn(edge, due, self._lead // self.slot_ms)
        now, ahead = self.outlooks(0), self.outlooks(self._lead)
        for traffic in due:
            self._forecast_node(traffic, edge, now, ahead)
        if self._ends_rest(edge) and self._rest_slots > 1:
            self._let_rest(due)

    def save(self) -> dict[str, Any]:
        return super().save() | {
            "blend": self._blend.save(),
            "jumps": save_columns(self._jumps, jumps.STORED),
            "check_at": self._check_at,
            "awake": np.array([traffic.node.index for traffic in self._awake], np.int64),
        }

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._blend.restore(state["blend"])
        restore_columns(self._jumps, state["jumps"])
        self._check_at = state["check_at"]
        self._awake = [self.traffic[index] for index in state["awake"].tolist()]
        for traffic, jump in zip(self.traffic, self._jumps, strict=True):
            if self._check_at < NEVER and (
                jump.periods >= 0 or _counted(traffic) > jump.measure_above
            ):
                self._measured[traffic.node.index] = traffic

    def _forecast_node(
        self, traffic: Traffic, edge: Edge, now: list[Outlook], ahead: list[Outlook]
    ) -> None:
        index, steps = traffic.node.index, self.means.steps
        scores, jump = self._blend.scores[index], self._jumps[index]
        latest = scores.latest
        for row in range(_DAILY):
            latest[row] = self.means.mean(traffic, row)
        latest[_DAILY], latest[_WEEKLY], latest[_CORRECTED] = self._by_profiles(traffic, ahead)
        weights = self._blend.weigh(scores)
        recent, step = 0.0, weights[_CORRECTED] * steps[self.short]
        for row in range(_DAILY):
            recent += weights[row] * latest[row]
            step += weights[row] * steps[row]
        if self.row_span == self.slot_ms:
            # The edge follows these rows at once. Deciding before it uses half the news.
            step = 0.0

        jumped = 0.0 if edge.empty else jump.level(traffic.arrived)
        traffic.expected = max(recent + _weighted(weights, self._by_profiles(traffic, now)), jumped)
        jump.open_slot(traffic.expected, self.noise_of_slot(traffic))

        # A server that is sent now serves from a move time on.
        lead = traffic.node.move_time
        own = ahead if lead == self._lead else self.outlooks(lead)
        forecast, least = recent + _weighted(weights, self._by_profiles(traffic, own)), jumped
        for outlook in own:
            floor, ceiling = outlook.sudden_change(traffic)
            forecast, least = min(forecast, ceiling), max(least, floor)
        traffic.floor = max(forecast, least) * self.scale
        traffic.base, traffic.step = traffic.floor * (1 - step), step * self.scale

    def _by_profiles(self, traffic: Traffic, outlooks: list[Outlook]) -> tuple[float, float, float]:
        """A profile with no history yet uses the next shorter mean instead."""
        index, daily = traffic.node.index, outlooks[0]
        usual = daily.level(index, self.means.mean(traffic, _DAILY - 1))
        return usual, outlooks[1].level(index, usual), self.corrected(traffic, daily, usual)

    def _measuring_period(self) -> int:
        """0 if jumps are not measured."""
        period = rounded_up(max(_SHORTEST_PERIOD, self.slot_ms // _MOST_PERIODS), self.row_span)
        return period if self.slot_ms >= _FEWEST_PERIODS * period else 0

    def _ends_rest(self, edge: Edge) -> bool:
        return edge.opened // self._rest_slots > edge.closed // self._rest_slots

    def _let_rest(self, due: list[Traffic]) -> None:
        silent_since, self._awake = self.opened_at() - _SILENT_SLOTS * self.slot_ms, []
        lead, soon = -1, self.outlooks(0)
        for traffic in due:
            node, negligible = traffic.node, traffic.noise.usual * _NEGLIGIBLE
            if node.last_request < silent_since and traffic.floor < negligible * self.scale:
                if node.move_time != lead:
                    lead = node.move_time
                    soon = self.outlooks(lead + _REST) + self.outlooks(lead + 2 * _REST)
                traffic.rests = all(each.level(node.index, 0.0) < negligible for each in soon)
            if not traffic.rests:
                self._awake.append(traffic)

    def _wake(self, traffic: Traffic, slot: int) -> None:
        """Add the empty slots in which the node has rested, up to this one."""
        traffic.rests = False
        self._awake.append(traffic)
        if slots := slot - traffic.slot:
            self.means.add_empty(traffic, slots)
            self._blend.add_empty(self._blend.scores[traffic.node.index], slots)
            self.add_empty_noise(traffic, slots)


def _counted(traffic: Traffic) -> float:
    """A backlog's share stands for the traffic that was missed, and is not added to the present."""
    return max(traffic.on_time, traffic.late)


def _weighted(weights: vec[float], levels: tuple[float, float, float]) -> float:
    return (
        weights[_DAILY] * levels[0] + weights[_WEEKLY] * levels[1] + weights[_CORRECTED] * levels[2]
    )
