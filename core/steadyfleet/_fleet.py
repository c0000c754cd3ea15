"""A fleet as its users see it."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import filterfalse
from typing import Any, Self

from numpy.typing import ArrayLike

from steadyfleet._controls import Controls
from steadyfleet._engine.batch import Batch
from steadyfleet._engine.engine import Engine
from steadyfleet._explain import explain
from steadyfleet._limits import MAX_DURATION_MS, MAX_NODES, MAX_TIME, MIN_TIME, NO_CLOCK
from steadyfleet._records import Move, Reason, SettingsError, SnapshotError, Summary
from steadyfleet._requests import gather, observation
from steadyfleet._settings.checks import check_fits, check_name, check_placement, whole
from steadyfleet._settings.rule import Rule
from steadyfleet._settings.settings import CostFunction, Settings, revised, rule_of
from steadyfleet._snapshot.codec import pack, unpack
from steadyfleet._snapshot.from_version_1 import from_version_1
from steadyfleet._snapshot.from_version_2 import from_version_2
from steadyfleet._summary import summarize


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
        self._engine.add(_named(rule))
        self._engine.place(rule.placement)

    @property
    def name(self) -> str:
        return self._engine.allocator.fleet

    @property
    def settings(self) -> Settings:
        return self._settings

    @property
    def servers(self) -> int:
        """The size of the pool in units: what `set_pool` was given, or else the setting."""
        return self._engine.rule.servers

    @property
    def sizes(self) -> dict[str, int]:
        """The units that each server takes, for the known nodes where that is not 1."""
        return self._engine.nodes.sizes_by_name()

    @property
    def requests(self) -> int:
        return self._engine.allocator.requests

    @property
    def moves(self) -> int:
        return sum(self._engine.allocator.counts.values())

    @property
    def placement(self) -> dict[str, int]:
        """The servers of each node that has any."""
        return self._engine.allocator.servers_by_name()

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
        batch = self._batch(nodes, weights, times, durations, names)
        self._engine.feed(batch, 0, len(batch.nodes))
        return self._engine.take_moves()

    def observe(
        self,
        node: str,
        time: int,
        *,
        ready: int,
        waiting: int = 0,
        running: int = 0,
        served: float = 0.0,
        finished: int = 0,
        failed: int = 0,
        slow: int = 0,
    ) -> list[Move]:
        """Take what a node's replicas really do. Work that also came through `feed` counts once.

        `ready`, `waiting` and `running` are counts at `time`. The others cover the time since the
        node's last observation: `served` is the work of the `finished` requests, `slow` of which
        missed a target, and `failed` counts those that failed for want of replicas.

        An observation that cannot be right is counted in the summary's `rejected`, and is no error.
        """
        new = observation(node, time, ready, waiting, running, served, finished, failed, slow)
        if new is None:
            self._engine.reject("observation_invalid")
        else:
            self._engine.observe(node, new)
        return self._engine.take_moves()

    def advance(self, time: int) -> list[Move]:
        """Let time pass with no request. The clock starts only with the first request."""
        if not MIN_TIME <= time <= MAX_TIME:
            raise ValueError("time must be epoch milliseconds, from the year 1 to 9999.")
        self._engine.settle_if_needed()
        self._engine.advance(int(time))
        return self._engine.take_moves()

    def settle(self) -> list[Move]:
        """Make the moves that a new fleet's limits call for, without waiting for a request."""
        self._engine.settle_if_needed()
        return self._engine.take_moves()

    def pause(self) -> list[Move]:
        """Go on counting, but move servers only for commands and limits."""
        return self._change_controls(paused=True)

    def resume(self) -> list[Move]:
        return self._change_controls(paused=False)

    def drain(self, node: str) -> list[Move]:
        """Take all servers from a node, whatever its `min`, and give it none until `undrain`."""
        node, controls = self._node(node), self._engine.controls
        if node in controls.pinned:
            raise SettingsError(f"{node!r} is pinned. Unpin it first.")
        return self._change_controls(drained=sorted({*controls.drained, node}))

    def undrain(self, node: str) -> list[Move]:
        node, drained = self._node(node), self._engine.controls.drained
        if node not in drained:
            raise SettingsError(f"{node!r} is not drained.{_listing('Drained', drained)}")
        return self._change_controls(drained=[name for name in drained if name != node])

    def pin(self, node: str, servers: int, duration: int | None = None) -> list[Move]:
        """Keep a node at this many servers, whatever its `min` and `max`.

        It lasts until `unpin`, or for `duration` milliseconds of the fleet's clock.
        """
        node, controls = self._node(node), self._engine.controls
        if node in controls.drained:
            raise SettingsError(f"{node!r} is drained. Undrain it first.")
        if controls.allowed is not None and node not in controls.allowed:
            raise SettingsError(
                f"{node!r} may hold no servers.{_listing('Allowed', controls.allowed)}"
            )
        limit = node, whole("a pin", servers), _duration(duration)
        return self._use_controls(lambda now: now.with_limit("pin", *limit))

    def unpin(self, node: str) -> list[Move]:
        node, pinned = self._node(node), self._engine.controls.pinned
        if node not in pinned:
            raise SettingsError(f"{node!r} is not pinned.{_listing('Pinned', pinned)}")
        return self._use_controls(lambda now: now.with_limit("pin", node, None))

    def hold(self, node: str, servers: int, duration: int | None = None) -> list[Move]:
        """Give a node at most this many servers, whatever its `min` or its pin.

        This is for a node whose next server cannot be scheduled: its units serve others meanwhile.
        It lasts until `release`, or for `duration` milliseconds of the fleet's clock.
        """
        limit = self._node(node), whole("a hold", servers), _duration(duration)
        return self._use_controls(lambda now: now.with_limit("hold", *limit))

    def release(self, node: str) -> list[Move]:
        """End a node's hold early. It is no error if the hold has just expired."""
        return self._use_controls(lambda now: now.with_limit("hold", self._node(node), None))

    def forget(self, node: str) -> list[Move]:
        """Take a retired node's servers, and drop its demand, its queue, its drain and its hold.

        Its next request finds it new. A node that the settings name exactly stays, with no history.
        """
        node, engine = self._node(node), self._engine
        if node not in engine.nodes.by_name:
            raise SettingsError(f"the fleet knows no node {node!r}. Check the spelling.")
        if node in engine.controls.pinned:
            raise SettingsError(f"{node!r} is pinned. Unpin it first.")
        if node in engine.rule.nodes and engine.rule.nodes[node].min:
            raise SettingsError(f"{node!r} has a min, and would get its servers back. Remove it.")
        moves, controls = self.drain(node), engine.controls.with_limit("hold", node, None)
        engine.use_controls(replace(controls, drained=[n for n in controls.drained if n != node]))
        engine.forget([engine.nodes.by_name[node]])
        engine.add(_named(engine.rule))
        return moves + self._settle("command")

    def restrict(self, nodes: Iterable[str] | None) -> list[Move]:
        """Let only these nodes hold servers, or all again if None."""
        if isinstance(nodes, str):
            raise SettingsError(f"restrict takes a list of names, such as [{nodes!r}].")
        return self._change_controls(
            allowed=None if nodes is None else sorted(set(map(self._node, nodes)))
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
        self._engine.settle_if_needed()
        if (self._settings.servers if pool is None else pool) < self.servers:
            # A server that has only just arrived must not keep a node of high priority short.
            self._engine.limits.end_stays(self._engine.now)
        return self._change_controls(pool=pool)

    def adopt(self, placement: Mapping[str, int]) -> list[Move]:
        """Take this as the placement. Unless the fleet is paused, the rule then goes on from it."""
        goal = Counter[str]()
        for name, count in check_placement(placement).items():
            goal[self._node(name)] += count
        check_fits(goal, self._engine.rule)
        self._make_room(goal)
        self._engine.settle_if_needed()
        self._engine.adopt(goal)
        return self._settle("limit")

    def configure(self, settings: Settings, reset_demand: bool = False) -> list[Move]:
        """Go on from the present placement under new settings.

        Another demand model, interval or time zone cannot keep the demand counted so far, nor
        can a row span that changes the slots. That is refused unless `reset_demand` allows it.
        """
        keeps_pool = settings.servers == self._settings.servers
        return self._configure(
            settings, reset_demand, self._engine.controls.pool if keeps_pool else None
        )

    def _configure(self, settings: Settings, reset_demand: bool, pool: int | None) -> list[Move]:
        old, new = self._engine.rule, rule_of(settings)
        holds_rows = not self._engine.model.slot_ms % (new.row_span_ms or 1)
        keeps = _demand_key(old) == _demand_key(new) and holds_rows
        if not keeps and not reset_demand:
            what = "demand model, interval or time zone"
            if new.row_span_ms != old.row_span_ms:
                what = "row span, " + what
            raise SettingsError(
                f"another {what} cannot keep the demand counted so far. Allow the demand to be"
                " reset, or leave those settings as they are."
            )
        controls = replace(self._engine.controls, pool=pool)
        self._check_minimums(controls, new, may_stay_short=new.servers >= self._settings.servers)
        self._make_room(_named(new))
        self._engine.settle_if_needed()
        self._settings = settings
        self._engine.use_settings(new, replace(self._engine.controls, pool=pool), keeps)
        self._engine.add(_named(new))
        return self._settle("command" if self.servers != old.servers else "limit")

    def _restate(self, placement: Mapping[str, int], moves: Mapping[str, int]) -> None:
        """Overrule the fleet with a placement and move counts (by reason) that were published.

        After a crash, the requests since the last snapshot are fed again. Another version or
        processor may then round a close call differently, but what was published is a fact.
        """
        goal = check_placement({node: count for node, count in placement.items() if count})
        if goal != self.placement:
            check_fits(goal, self._engine.rule)
        self._engine.allocator.restate_counts(moves)
        self._engine.place(goal)

    def summary(self) -> Summary:
        return summarize(self._engine)

    def explain(self, node: str) -> str:
        """Why a node has the servers that it has, and what would get it another."""
        if (known := self._engine.nodes.by_name.get(self._node(node))) is None:
            raise SettingsError(f"the fleet knows no node {node!r}. Check the spelling.")
        return explain(self._engine, known)

    def snapshot(self) -> bytes:
        """The whole fleet, with a version and a checksum."""
        return pack({"settings": self._settings.to_dict()} | self._engine.save())

    @classmethod
    def restore(cls, data: bytes, costs: Mapping[str, CostFunction] | None = None) -> Self:
        """Open a snapshot. If it uses your own cost, pass `costs=settings.costs`."""
        try:
            version, state = unpack(data)
            fleet = cls.__new__(cls)
            fleet._settings = Settings.from_dict(state["settings"], costs)
            rule = rule_of(fleet._settings)
            if version < 2:
                state = from_version_1(state, rule.longest_slot_ms)
            if version < 3:
                state = from_version_2(state, rule)
            fleet._engine = Engine(state["fleet"], rule)
            fleet._engine.restore(state)
        except (SettingsError, SnapshotError):
            raise
        except (LookupError, TypeError, ValueError) as error:
            raise SnapshotError(
                f"the snapshot is damaged: {error!r}. Use an earlier one."
            ) from None
        return fleet

    def _batch(
        self,
        nodes: Sequence[str] | ArrayLike,
        weights: ArrayLike | None,
        times: ArrayLike | None,
        durations: ArrayLike | None,
        names: Sequence[str] | None,
    ) -> Batch:
        """Check the arguments of `feed`."""
        rule, known = self._engine.rule, self._engine.nodes.by_name
        requests, names = gather(nodes, weights, times, durations, names, rule.counts_in_flight)
        if rule.needs_time and times is None and self._engine.now == NO_CLOCK and len(requests):
            raise ValueError("these settings need each request's time, in epoch milliseconds.")
        for name in filterfalse(known.__contains__, names):
            check_name(name)
        requests.weights = rule.raised(requests.weights, len(requests))
        return Batch(requests, names)

    def _node(self, name: object) -> str:
        """The node that a command means by this name, which may be an alias."""
        return self._engine.rule.node_named(check_name(name))

    def _change_controls(self, **changes: Any) -> list[Move]:
        return self._use_controls(lambda now: replace(now, **changes))

    def _use_controls(self, change: Callable[[Controls], Controls]) -> list[Move]:
        controls = change(self._engine.controls)
        self._check_minimums(controls, self._engine.configured)
        self._make_room(controls.named_nodes())
        self._engine.settle_if_needed()  # Controls may expire, so the change is applied once more.
        self._engine.use_controls(change(self._engine.controls))
        self._engine.add(controls.named_nodes())
        return self._settle("command")

    def _check_minimums(self, controls: Controls, rule: Rule, may_stay_short: bool = True) -> None:
        """Refuse pins and minimums that would not fit even without a loss of hardware.

        Those that were accepted in a larger pool do not block later changes.
        """
        needed, servers = rule.units(controls.minimums(rule)), max(rule.servers, controls.pool or 0)
        present = self._engine.rule
        accepted = present.units(self._engine.controls.minimums(present)) * may_stay_short
        if needed > max(servers, accepted):
            raise SettingsError(
                f"pins and minimums would add up to {needed}, but there are only {servers}"
                f" {rule.unit_name}. Lower one of them, or grow the pool."
            )

    def _settle(self, reason: Reason) -> list[Move]:
        self._engine.settle(reason)
        return self._engine.take_moves()

    def _make_room(self, names: Iterable[str]) -> None:
        wanted = set(names)
        if not self._engine.make_room(len(wanted.difference(self._engine.nodes.by_name)), wanted):
            raise SettingsError(f"a fleet has at most {MAX_NODES:,} nodes. Split it.")


def _named(rule: Rule) -> list[str]:
    return sorted({*rule.nodes, *rule.placement})


def _demand_key(rule: Rule) -> tuple[object, ...]:
    """What must stay the same for the demand to keep its meaning."""
    if not rule.timed:
        return ()
    zone = str(rule.zone) if rule.model.is_periodic else None
    return rule.demand, rule.span_ms, rule.interval_ms, zone, rule.longest_slot_ms


def _duration(value: object) -> int | None:
    if value is None:
        return None
    return whole("a duration, in milliseconds,", value, 1, MAX_DURATION_MS)


def _listing(title: str, names: Iterable[str]) -> str:
    listed = sorted(names)
    return f" {title}: {', '.join(map(repr, listed[:10]))}." if listed else ""
