"""A fleet as its users see it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from steadyfleet._arrays import Floats, Ints
from steadyfleet._engine import Engine
from steadyfleet._limits import MAX_DURATION_MS, MAX_NODES, MAX_TIME, MIN_TIME
from steadyfleet._placement.controls import Controls
from steadyfleet._placement.marginal_costs import RESERVE
from steadyfleet._placement.optimum import Optimum
from steadyfleet._records import Move, Reason, SettingsError, SnapshotError, Summary
from steadyfleet._requests import gather
from steadyfleet._settings.checks import check_fits, check_name, check_placement, whole
from steadyfleet._settings.rule import Rule
from steadyfleet._settings.settings import CostFunction, Settings, revised, rule_of
from steadyfleet._snapshot.codec import pack, unpack
from steadyfleet._snapshot.migrate import from_version_1
from steadyfleet._snapshot.schema import FleetState


class Fleet:
    """A pool of servers that follows its requests.

    Every method that can move a server returns the moves. They depend only on the order of
    requests and commands: never on how requests are batched, nor on snapshots. A method that
    refuses its arguments raises ValueError and leaves the fleet as it was. But if your own cost
    fails in the middle of a call, go on from a snapshot.

    >>> fleet = Fleet(Settings(servers=1, cost="coverage", alpha=1, beta=3, placement={"us": 1}))
    >>> fleet.feed(["eu", "eu"])
    []
    >>> [(move.source, move.target) for move in fleet.request("eu")]
    [('us', 'eu')]
    """

    def __init__(self, settings: Settings, name: str = "default") -> None:
        self._settings, rule = settings, rule_of(settings)
        self._engine = Engine(name, rule)
        self._allocator = self._engine.allocator
        self._next_change_at: int | None = None
        self._engine.add(_named(rule))
        self._allocator.x = self._allocator.as_array(rule.placement)

    @property
    def name(self) -> str:
        return self._allocator.name

    @property
    def settings(self) -> Settings:
        return self._settings

    @property
    def servers(self) -> int:
        """The size of the pool in units: what `set_pool` was given, or else the setting."""
        return self._allocator.rule.servers

    @property
    def sizes(self) -> dict[str, int]:
        """The units that each server takes, for the known nodes where that is not 1."""
        size = self._allocator.table.size
        return self._by_name(size * (size != 1))

    @property
    def requests(self) -> int:
        return self._allocator.requests

    @property
    def moves(self) -> int:
        return sum(self._allocator.moves.values())

    @property
    def placement(self) -> dict[str, int]:
        """The servers of each node that has any."""
        x, names = self._allocator.x, self._allocator.names
        held = x.nonzero()[0]
        return dict(sorted(zip([names[i] for i in held.tolist()], x[held].tolist(), strict=True)))

    def request(
        self, node: str, weight: float = 1, time: int | None = None, duration: int | None = None
    ) -> list[Move]:
        """Count one request. Its time (since the epoch) and its duration are in milliseconds."""
        return self.feed(
            [node],
            None if weight == 1 else [weight],
            None if time is None else [time],
            None if duration is None else [duration],
        )

    def feed(
        self,
        nodes: Sequence[str] | ArrayLike,
        weights: ArrayLike | None = None,
        times: ArrayLike | None = None,
        durations: ArrayLike | None = None,
        names: Sequence[str] | None = None,
    ) -> list[Move]:
        """Count requests in order. `nodes` holds names, or, much faster, indexes into `names`.

        The clock is the latest time seen, so merge several streams by time first. A request with
        the time `NO_TIME` counts at the clock's, and a negative duration stands for none.
        """
        rule = self._allocator.rule
        requests, names = gather(nodes, weights, times, durations, names, rule.counts_in_flight)
        if rule.needs_time and times is None and self._engine.now is None and len(requests):
            raise ValueError("these settings need each request's time, in epoch milliseconds.")
        self._engine.feed(requests, list(map(rule.node_named, names)) if rule.aliases else names)
        return self._take_moves()

    def advance(self, time: int) -> list[Move]:
        """Let time pass with no request. The clock starts only with the first request."""
        if not MIN_TIME <= time <= MAX_TIME:
            raise ValueError("time must be epoch milliseconds, from the year 1 to 9999.")
        engine = self._engine
        if engine.now is not None and time < self._next_change():
            engine.now = max(engine.now, int(time))
            return []
        self._settle_if_needed()
        engine.advance(int(time))
        return self._take_moves()

    def settle(self) -> list[Move]:
        """Make the moves that a new fleet's limits call for, without waiting for a request."""
        self._settle_if_needed()
        return self._take_moves()

    def pause(self) -> list[Move]:
        """Go on counting, but move servers only for commands and limits."""
        return self._change_controls(paused=True)

    def resume(self) -> list[Move]:
        return self._change_controls(paused=False)

    def drain(self, node: str) -> list[Move]:
        """Take all servers from a node, whatever its `min`, and give it none until `undrain`."""
        controls = self._allocator.controls
        if check_name(node) in controls.pinned:
            raise SettingsError(f"{node!r} is pinned. Unpin it first.")
        return self._change_controls(drained=sorted({*controls.drained, node}))

    def undrain(self, node: str) -> list[Move]:
        drained = self._allocator.controls.drained
        if node not in drained:
            raise SettingsError(f"{node!r} is not drained.{_listing('Drained', drained)}")
        return self._change_controls(drained=[name for name in drained if name != node])

    def pin(self, node: str, servers: int, duration: int | None = None) -> list[Move]:
        """Keep a node at this many servers, whatever its `min` and `max`.

        It lasts until `unpin`, or for `duration` milliseconds of the fleet's clock.
        """
        controls = self._allocator.controls
        if check_name(node) in controls.drained:
            raise SettingsError(f"{node!r} is drained. Undrain it first.")
        if controls.allowed is not None and node not in controls.allowed:
            raise SettingsError(
                f"{node!r} may hold no servers.{_listing('Allowed', controls.allowed)}"
            )
        limit = node, whole("a pin", servers), _duration(duration)
        return self._use_controls(lambda now: now.with_limit("pin", *limit))

    def unpin(self, node: str) -> list[Move]:
        pinned = self._allocator.controls.pinned
        if node not in pinned:
            raise SettingsError(f"{node!r} is not pinned.{_listing('Pinned', pinned)}")
        return self._use_controls(lambda now: now.with_limit("pin", node, None))

    def hold(self, node: str, servers: int, duration: int | None = None) -> list[Move]:
        """Give a node at most this many servers, whatever its `min` or its pin.

        This is for a node whose next server cannot be scheduled: its units serve others meanwhile.
        It lasts until `release`, or for `duration` milliseconds of the fleet's clock.
        """
        limit = check_name(node), whole("a hold", servers), _duration(duration)
        return self._use_controls(lambda now: now.with_limit("hold", *limit))

    def release(self, node: str) -> list[Move]:
        """End a node's hold early. It is no error if the hold has just expired."""
        return self._use_controls(lambda now: now.with_limit("hold", node, None))

    def forget(self, node: str) -> list[Move]:
        """Take a retired node's servers, and drop its demand, its queue, its drain and its hold.

        Its next request finds it new. A node that the settings name exactly stays, with no history.
        """
        allocator = self._allocator
        if check_name(node) not in allocator.index:
            raise SettingsError(f"the fleet knows no node {node!r}. Check the spelling.")
        if node in allocator.controls.pinned:
            raise SettingsError(f"{node!r} is pinned. Unpin it first.")
        if node in allocator.rule.nodes and allocator.rule.nodes[node].min:
            raise SettingsError(f"{node!r} has a min, and would get its servers back. Remove it.")
        moves, controls = self.drain(node), allocator.controls.with_limit("hold", node, None)
        allocator.controls = replace(controls, drained=[n for n in controls.drained if n != node])
        self._engine.forget(np.array([allocator.index[node]]))
        self._engine.add(_named(allocator.rule))
        return moves + self._settle("command")

    def restrict(self, nodes: Iterable[str] | None) -> list[Move]:
        """Let only these nodes hold servers, or all again if None."""
        if isinstance(nodes, str):
            raise SettingsError(f"restrict takes a list of names, such as [{nodes!r}].")
        return self._change_controls(
            allowed=None if nodes is None else sorted(set(map(check_name, nodes)))
        )

    def resize(self, servers: int) -> list[Move]:
        """Change k. New servers join the reserve; those that leave are the ones missed least."""
        given = self._settings.to_dict() | {"servers": servers}
        return self._configure(revised(given, self._settings.costs), False, pool=None)

    def set_pool(self, units: int | None) -> list[Move]:
        """Take the size that the pool really has. Unlike `resize`, this is never refused.

        Pins and minimums that do not fit give way by priority, and return when the pool grows.
        The size holds until the next call, `resize` or a change of `servers`. None ends it too.
        """
        pool = None if units is None else whole("the pool", units)
        has_shrunk = (self._settings.servers if pool is None else pool) < self.servers
        # A server that has only just arrived must not keep a node of high priority short.
        return self._use_controls(
            lambda now: replace(now, pool=pool, stays=[] if has_shrunk else now.stays)
        )

    def adopt(self, placement: Mapping[str, int]) -> list[Move]:
        """Take this as the placement. Unless the fleet is paused, the rule then goes on from it."""
        goal = check_placement(placement)
        check_fits(goal, self._allocator.rule)
        self._make_room(goal)
        self._settle_if_needed()
        self._engine.add(sorted(goal))
        self._allocator.controls.stays = []
        self._allocator.controls_changed()
        self._allocator.move_to(
            self._engine.margins(), self._allocator.as_array(goal), self._engine.now
        )
        if queue := self._engine.load.queue:
            queue.follow(self._allocator.x, self._engine.now, running=True)
        self._engine.settle("limit")
        return self._take_moves()

    def configure(self, settings: Settings, reset_demand: bool = False) -> list[Move]:
        """Go on from the present placement under new settings.

        Another demand model, interval or time zone cannot keep the demand counted so far, nor
        can a row span that changes the slots. That is refused unless `reset_demand` allows it.
        """
        keeps_pool = settings.servers == self._settings.servers
        return self._configure(
            settings, reset_demand, self._allocator.controls.pool if keeps_pool else None
        )

    def _configure(self, settings: Settings, reset_demand: bool, pool: int | None) -> list[Move]:
        old, new = self._allocator.rule, rule_of(settings)
        keeps = _demand_key(old) == _demand_key(new)
        if not keeps and not reset_demand:
            what = "demand model, interval or time zone"
            if new.row_span_ms != old.row_span_ms:
                what = "row span, " + what
            raise SettingsError(
                f"another {what} cannot keep the demand counted so far. Allow the demand to be"
                " reset, or leave those settings as they are."
            )
        controls = replace(self._allocator.controls, pool=pool)
        self._check_minimums(controls, new, may_stay_short=new.servers >= self._settings.servers)
        self._make_room(_named(new))
        self._settle_if_needed()
        self._settings, self._allocator.controls.pool = settings, pool
        self._engine.use(new, keep_demand=keeps)
        self._engine.add(_named(new))
        return self._settle("command" if self.servers != old.servers else "limit")

    def _restate(self, placement: Mapping[str, int], moves: Mapping[str, int]) -> None:
        """Overrule the fleet with a placement and move counts (by reason) that were published.

        After a crash, the requests since the last snapshot are fed again. Another version or
        processor may then round a close call differently, but what was published is a fact.
        """
        goal = {node: count for node, count in placement.items() if count}
        self._allocator.moves = {reason: count for reason, count in moves.items() if count}
        if check_placement(goal) != self.placement:
            check_fits(goal, self._allocator.rule)
            self._engine.add(sorted(goal))
            self._allocator.x = self._allocator.as_array(goal)
            self._allocator.controls.stays = []
            self._allocator.controls_changed()
            self._engine.settled = False

    def summary(self) -> Summary:
        allocator, margins = self._allocator, self._engine.margins()
        optimum = Optimum(margins).cost
        target = margins.best_target()
        neediest = None
        if target is not None and margins.lowers_cost(RESERVE, target):
            neediest = allocator.names[target], float(margins.gain[target])
        demand, load = (
            dict(zip(allocator.names, margins.y.tolist(), strict=True)),
            self._engine.load,
        )
        starved = sorted(
            allocator.names[node] for node in self._engine.starved().nonzero()[0].tolist()
        )
        return Summary(
            fleet=allocator.name,
            servers=allocator.rule.servers,
            reserve=margins.reserve,
            requests=allocator.requests,
            moves=self.moves,
            service_cost=margins.total,
            optimal_cost=optimum,
            threshold=allocator.rule.threshold(optimum),
            placement=self.placement,
            demand=demand,
            rejected=dict(self._engine.rejected),
            moves_by_reason=dict(allocator.moves),
            time=self._engine.now,
            paused=allocator.controls.paused,
            drained=tuple(allocator.controls.drained),
            pinned=dict(allocator.controls.pinned),
            neediest=neediest,
            starved=tuple(sorted(starved, key=demand.__getitem__, reverse=True)),
            waiting=self._by_name(load.queue.waiting()) if load.queue else {},
            missed=self._by_name(load.queue.missed) if load.queue else {},
            missed_total=load.queue.missed_total if load.queue else 0.0,
            expired=load.model.expired,
            sizes=self.sizes,
            unmet_minimums=self._by_name(allocator.unmet_minimums()),
            held=dict(allocator.controls.held),
            held_until=allocator.controls.ends("hold"),
            pinned_until=allocator.controls.ends("pin"),
        )

    def snapshot(self) -> bytes:
        """The whole fleet, with a version and a checksum."""
        return pack(FleetState(settings=self._settings.to_dict(), **self._engine.save()))

    @classmethod
    def restore(cls, data: bytes, costs: Mapping[str, CostFunction] | None = None) -> Self:
        """Open a snapshot. If it uses your own cost, pass `costs=settings.costs`."""
        try:
            version, state = unpack(data)
            fleet = cls(Settings.from_dict(state["settings"], costs))
            if version == 1:
                state = from_version_1(state, fleet._engine.load.model.slot_ms)
            fleet._engine.restore(cast(FleetState, state))
        except (SettingsError, SnapshotError):
            raise
        except (KeyError, TypeError, ValueError) as error:
            raise SnapshotError(
                f"the snapshot is damaged: {error!r}. Use an earlier one."
            ) from None
        return fleet

    def _by_name(self, values: Floats | Ints) -> dict[str, Any]:
        """The values that are not 0."""
        nodes = values.nonzero()[0]
        names = [self._allocator.names[node] for node in nodes.tolist()]
        return dict(zip(names, values[nodes].tolist(), strict=True))

    def _change_controls(self, **changes: Any) -> list[Move]:
        return self._use_controls(lambda now: replace(now, **changes))

    def _use_controls(self, change: Callable[[Controls], Controls]) -> list[Move]:
        allocator = self._allocator
        controls = change(allocator.controls)
        self._check_minimums(controls, allocator.configured)
        self._make_room(controls.named_nodes())
        self._settle_if_needed()  # This may start stays, so the change is applied once more.
        before, allocator.controls = allocator.controls, change(allocator.controls)
        if (controls.pool, controls.keeps_clock) != (before.pool, before.keeps_clock):
            self._engine.use(allocator.configured, keep_demand=True)
        self._engine.add(controls.named_nodes())
        return self._settle("command")

    def _check_minimums(self, controls: Controls, rule: Rule, may_stay_short: bool = True) -> None:
        """Refuse pins and minimums that would not fit even without a loss of hardware.

        Those that were accepted in a larger pool do not block later changes.
        """
        needed, servers = rule.units(controls.minimums(rule)), max(rule.servers, controls.pool or 0)
        present = self._allocator.rule
        accepted = present.units(self._allocator.controls.minimums(present)) * may_stay_short
        if needed > max(servers, accepted):
            raise SettingsError(
                f"pins and minimums would add up to {needed}, but there are only {servers}"
                f" {rule.unit_name}. Lower one of them, or grow the pool."
            )

    def _settle_if_needed(self) -> None:
        if not self._engine.settled:
            self._engine.settle("limit")

    def _settle(self, reason: Reason) -> list[Move]:
        self._engine.settle(reason)
        return self._take_moves()

    def _next_change(self) -> int:
        """This is remembered, because a worker asks each of its fleets twice a second."""
        engine = self._engine
        if not engine.settled:
            return MIN_TIME
        if self._next_change_at is None:
            self._next_change_at = min(engine.next_event(), engine.load.model.next_step())
        return self._next_change_at

    def _take_moves(self) -> list[Move]:
        """Every change to the fleet ends here."""
        self._next_change_at = None
        moves, self._allocator.new_moves = self._allocator.new_moves, []
        return moves

    def _make_room(self, names: Iterable[str]) -> None:
        wanted = set(names)
        if not self._engine.make_room(len(wanted - self._allocator.index.keys()), wanted):
            raise SettingsError(f"a fleet has at most {MAX_NODES:,} nodes. Split it.")


def _named(rule: Rule) -> list[str]:
    return sorted({*rule.nodes, *rule.placement})


def _demand_key(rule: Rule) -> tuple[object, ...]:
    """What must stay the same for the demand to keep its meaning."""
    if not rule.timed:
        return ()
    zone = str(rule.zone) if rule.model.is_periodic else None
    slot_ms = rule.model.build(rule.demand_options).slot_ms
    return rule.demand, rule.span_ms, rule.interval_ms, zone, slot_ms


def _duration(value: object) -> int | None:
    if value is None:
        return None
    return whole("a duration, in milliseconds,", value, 1, MAX_DURATION_MS)


def _listing(title: str, names: Iterable[str]) -> str:
    listed = sorted(names)
    return f" {title}: {', '.join(map(repr, listed[:10]))}." if listed else ""
