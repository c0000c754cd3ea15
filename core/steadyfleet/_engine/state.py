"""The engine's parts, and keeping them in step as nodes, settings and controls come and go."""

from collections.abc import Collection, Iterable
from typing import Any

from steadyfleet._controls import Controls
from steadyfleet._engine.demand.models import new_model
from steadyfleet._engine.lag import Lags
from steadyfleet._engine.node import Node, Nodes
from steadyfleet._engine.observed.observations import Observations
from steadyfleet._engine.placement.allocator import Allocator
from steadyfleet._engine.placement.limits import Limits
from steadyfleet._engine.queue import Queues
from steadyfleet._limits import MAX_NODES, NEVER, NO_CLOCK
from steadyfleet._settings.rule import Rule


class State:
    """All that a snapshot holds. Nothing here moves a server: `Engine` decides afterwards.

    Other code may read the parts, and changes them only through these methods and `Engine`'s.
    """

    def __init__(self, fleet: str, rule: Rule) -> None:
        self.configured = self.rule = rule
        """The rule of the settings, and the same with the pool and the clock of the controls."""
        self.controls = Controls()
        self.now = NO_CLOCK
        self.rejected: dict[str, int] = {}
        self.absurd: dict[str, tuple[int, float]] = {}
        """The time and the weight of each node's last request that outweighed the pool by far."""
        self.is_settled = False
        """False until the first decision, and after a change that calls for a new one."""

        self.nodes = Nodes(rule)
        self.lags = Lags()
        self.observations = Observations(self.nodes, rule)
        self.model = new_model(rule, self.nodes, rule.slot_ms)
        self.queues = Queues(self.nodes, rule, []) if rule.has_deadline else None
        self.limits = Limits(self.nodes, rule, self.controls)
        self.allocator = Allocator(fleet, self.nodes, self.limits, rule)

        # What the loop reads of the rule and the controls, as plain attributes for speed.
        self.is_clocked, self.takes_sums = rule.clocked, rule.row_span_ms > 0
        self.interval, self.max_lag, self.aliases = rule.interval_ms, rule.max_lag_ms, rule.aliases
        self.is_paused, self.next_expiry = False, NEVER

    def servers(self, node: Node) -> int:
        return self.allocator.placement.servers[node.index]

    def use_settings(self, configured: Rule, controls: Controls, keeps_demand: bool = True) -> None:
        self.configured, self.controls = configured, controls
        self.rule = rule = controls.applied_to(configured)
        self.is_clocked, self.takes_sums = rule.clocked, rule.row_span_ms > 0
        self.interval, self.max_lag, self.aliases = rule.interval_ms, rule.max_lag_ms, rule.aliases
        self.nodes.use(rule)
        self.observations.use(rule)
        if keeps_demand:
            self.model.use(rule)
        else:
            self.model = new_model(rule, self.nodes, rule.slot_ms)
        self._renew(self.allocator.placement.servers)
        self.use_controls(controls)

    def use_controls(self, controls: Controls) -> None:
        if (controls.pool, controls.keeps_clock) != (self.controls.pool, self.controls.keeps_clock):
            return self.use_settings(self.configured, controls)
        self.controls, self.is_paused = controls, controls.paused
        self.next_expiry = controls.next_expiry()
        return self.limits.use(self.rule, controls, self.now)

    def place(self, placement: dict[str, int]) -> None:
        """Take this as the placement, with no move."""
        self.add(sorted(placement))
        servers = [placement.get(node.name, 0) for node in self.nodes.all]
        if servers != self.allocator.placement.servers:
            self.limits.end_stays(self.now)
            self._renew(servers)
            self.is_settled = False
            if (queues := self.queues) is not None:
                for node in self.nodes.all:
                    queues.set_servers(node, self.servers(node), self.now)

    def start_with(self, placement: dict[str, int], time: int) -> None:
        """Before the first request, which is at this time: these servers have just become ready.

        Their stay keeps the first request from taking those of the nodes that have had none yet.
        """
        self.place(placement)
        for node in self.nodes.all:
            self.limits.start_stay(node, self.servers(node), time)

    def rewind(self) -> None:
        """Forget the clock, and all that was learned by it."""
        missed = 0.0 if self.queues is None else self.queues.missed_total
        self.now, self.lags, self.is_settled = NO_CLOCK, Lags(), False
        self._drop_queues()
        self.limits.forget_clock()
        self.observations.forget_clock()
        self.use_settings(self.configured, self.controls.undated(), not self.rule.timed)
        if self.queues is not None:
            self.queues.missed_total = missed

    def add(self, names: Iterable[str]) -> None:
        """Make sure that these nodes exist."""
        for name in names:
            if name not in self.nodes.by_name:
                node = self.nodes.add(name)
                self.observations.publish(node)
                self.model.add(node)
                if self.queues is not None:
                    self.queues.add(node)
                self.limits.add(node, self.now)
                self.allocator.add(node)

    def forget(self, nodes: list[Node]) -> None:
        """Drop these nodes, which hold no server and no control."""
        gone = {node.index for node in nodes}
        kept = [node for node in self.nodes.all if node.index not in gone]
        indexes, servers = [node.index for node in kept], [self.servers(node) for node in kept]
        self.nodes.keep(kept)
        self.model.keep(indexes)
        self.observations.use(self.rule)
        self.absurd = {
            name: each for name, each in self.absurd.items() if name in self.nodes.by_name
        }
        self._renew(servers)
        self.use_controls(self.controls)

    def forget_idle_nodes(self) -> None:
        queues, oldest = self.queues, self.now - self.model.memory_ms
        idle = [
            node
            for node in self.nodes.all
            if node.last_request < oldest and not (self.servers(node) or node.is_recent(self.now))
            if node.name not in self.observations.of_node
            or self.observations.of_node[node.name].time < oldest
            if queues is None or not queues.queues[node.index].holds_work()
        ]
        if idle and (spare := self._spare(idle)):
            self.forget(spare)

    def make_room(self, new: int, keep: Collection[str] = ()) -> bool:
        """Forget nodes with no server until this many new ones fit. False if they cannot fit.

        An eighth of the nodes go at once, those with the least demand first. The older half goes
        last, so that a flood of junk names does not erase the real nodes' history.
        """
        excess = len(self.nodes.all) + new - MAX_NODES
        if not new or excess <= 0:
            return True
        if excess > len(spare := self._spare(self.nodes.all, keep)):
            return False
        spare.sort(key=lambda node: (node.index < MAX_NODES // 2, node.demand()))
        self.forget(spare[: max(excess, MAX_NODES // 8)])
        return True

    def save(self) -> dict[str, Any]:
        return {
            "fleet": self.allocator.fleet,
            "names": [node.name for node in self.nodes.all],
            "now": self.now,
            "rejected": self.rejected,
            "settled": self.is_settled,
            "controls": self.controls.save(),
            "placement": self.allocator.save(),
            "limits": self.limits.save(),
            "slot_ms": self.model.slot_ms,
            "demand": self.model.save(),
            "queues": None if self.queues is None else self.queues.save(),
            "lags": self.lags.save(),
            "observations": self.observations.save(),
            "absurd": list(self.absurd.items()),
        }

    def restore(self, state: dict[str, Any]) -> None:
        """This must be new, and have the snapshot's settings."""
        self.use_controls(Controls.restore(state["controls"]))
        self.model = new_model(self.rule, self.nodes, state["slot_ms"])
        self.add(state["names"])
        self.now, self.rejected, self.is_settled = state["now"], state["rejected"], state["settled"]
        self.lags.restore(state["lags"])
        self.absurd = {name: (time, weight) for name, (time, weight) in state["absurd"]}
        if state["observations"] is None:
            self.observations.set_applied(None)
        else:
            self.observations.restore(state["observations"])
        self.limits.restore(state["limits"])
        self.model.restore(state["demand"])
        self._drop_queues()
        self._renew(state["placement"]["servers"].tolist())
        if self.queues is not None and state["queues"] is not None:
            self.queues.restore(state["queues"])
        self.use_settings(self.configured, self.controls)
        self.allocator.restore(state["placement"])

    def _renew(self, servers: list[int]) -> None:
        """Make the queues and the allocator fit the rule, the nodes and this placement."""
        if not self.rule.has_deadline:
            self._drop_queues()
        elif self.queues is None:
            self.queues = Queues(self.nodes, self.rule, servers)
        else:
            self.queues.use(self.rule)
        self.allocator.start_from(self.rule, servers, servers)

    def _drop_queues(self) -> None:
        if self.queues is not None:
            self.queues.clear_nodes()
        self.queues = None

    def _spare(self, nodes: list[Node], keep: Collection[str] = ()) -> list[Node]:
        """Those of these nodes that hold no server, and that no setting or command names."""
        named = {*self.rule.nodes, *self.rule.placement, *self.controls.named_nodes(), *keep}
        return [node for node in nodes if not self.servers(node) and node.name not in named]
