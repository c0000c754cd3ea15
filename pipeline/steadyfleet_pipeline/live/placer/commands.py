"""What an operator's command, or a starting worker's settings, do to one fleet."""

import copy
from collections import Counter
from collections.abc import Mapping
from functools import partial
from typing import Any, Literal

from msgspec import Struct, convert, field, structs

from steadyfleet import Fleet, Move, Settings
from steadyfleet.internal import DAY, MAX_SERVERS, revised, rule_in_effect
from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.live.placer import workloads
from steadyfleet_pipeline.live.placer.workloads import WorkloadLayer
from steadyfleet_pipeline.live.records import Head, WorkloadSettings
from steadyfleet_pipeline.live.storage.journal import Action, Command
from steadyfleet_pipeline.output.records import iso
from steadyfleet_pipeline.settings.fleets import Costs, changed

SettingsDict = dict[str, Any]
"""Settings in the form of `Settings.to_dict`."""

MAX_DURATION_DAYS = 366
_MAX_WALL = (9000 - 1970) * 365 * DAY

_Ending = Literal["unpin", "unhold"]
_ENDINGS: dict[Action, _Ending] = {
    "pin": "unpin",
    "unpin": "unpin",
    "hold": "unhold",
    "unhold": "unhold",
    "forget": "unhold",
}
"""The kind of timer that each command replaces or cancels."""


class _Timer(Struct):
    """When a pin or a hold ends.

    Timers run on the wall time of the journal's heartbeats. The fleet's own clock is event time,
    which stands still without requests and runs fast through a backlog.
    """

    ends_at: int
    duration: int
    """Above 0 until the first heartbeat starts the timer. Until then, `ends_at` is an estimate."""


class CommandState(Struct):
    """The effects of commands that the core's `Fleet` does not store."""

    timers: dict[_Ending, dict[str, _Timer]] = {}
    """By the command that the timer gives when it ends, and then by node."""
    ready: dict[str, int] | None = None
    ready_at: int = 0
    adopted: list[str] = []
    """The nodes of the last adopted placement, until the fleet resumes."""
    workloads: WorkloadLayer = field(default_factory=WorkloadLayer)

    def ends_at(self, action: _Ending) -> dict[str, int]:
        return {node: timer.ends_at for node, timer in self.timers.get(action, {}).items()}

    def record(self) -> dict[str, Any]:
        """The keys that a live fleet's summary has beyond a replay's, where they apply."""
        timers = {"pinned_until": self.ends_at("unpin"), "held_until": self.ends_at("unhold")}
        record: dict[str, Any] = {
            key: {node: iso(end) for node, end in ends.items()}
            for key, ends in timers.items()
            if ends
        }
        if self.ready is not None:
            record |= {"ready": self.ready, "ready_at": iso(self.ready_at)}
        return record


def without_aliases(fleet: Fleet, command: Command) -> Command:
    """The command, with each alias replaced by the name of its node."""
    named, placement = rule_in_effect(fleet).node_named, Counter[str]()
    for name, servers in (command.placement or {}).items():
        placement[named(name)] += servers
    return structs.replace(
        command,
        node=named(command.node),
        placement=command.placement and dict(placement),
        names=command.names and list(map(named, command.names)),
    )


def execute(fleet: Fleet, state: CommandState, command: Command) -> list[Move]:
    """Carry a command out. Raises ValueError with the reason, and then changes nothing."""
    moves = _change_fleet(fleet, state, command)
    if command.action == "ready":
        state.ready, state.ready_at = command.placement, command.wall
    elif command.action in ("adopt", "resume"):
        state.adopted = sorted(command.placement or ())
    elif command.action in _ENDINGS:
        timers = state.timers.setdefault(_ENDINGS[command.action], {})
        timers.pop(command.node, None)
        if command.duration:
            timers[command.node] = _Timer(command.wall + command.duration, command.duration)
    return moves


def preview(
    fleet: Fleet, state: CommandState, command: Command
) -> tuple[list[Move], dict[str, tuple[int, int]]]:
    """The moves that a command would cause, and each changed node's servers before and after."""
    trial = copy_of(fleet)
    moves = _change_fleet(trial, copy.copy(state), command)
    before, after = fleet.placement, trial.placement
    counts = {node: (before.get(node, 0), after.get(node, 0)) for node in before | after}
    return moves, {node: pair for node, pair in counts.items() if pair[0] != pair[1]}


def due_commands(name: str, state: CommandState, wall: int) -> list[Command]:
    """The commands that end the pins and holds whose time has run out."""
    return [
        Command(id="", fleet=name, action=action, node=node)
        for action, timers in state.timers.items()
        for node, timer in timers.items()
        if timer.ends_at <= wall
    ]


def start_timers(state: CommandState, wall: int) -> bool:
    """Count new timers from a heartbeat, and not from the sender's clock. True if there are any."""
    new = [timer for timers in state.timers.values() for timer in timers.values() if timer.duration]
    for timer in new:
        timer.ends_at, timer.duration = wall + timer.duration, 0
    return bool(new)


def restore_controls(fleet: Fleet, state: CommandState, head: Head) -> None:
    """Give a new fleet the controls and the reports that its last head lists."""
    command = partial(Command, id="", fleet=head.fleet)
    for each in (
        # The pins may have been accepted in a larger pool, and before the restriction.
        command(action="pause"),
        command(action="pool", pool=MAX_SERVERS),
        *(command(action="drain", node=node) for node in head.drained),
        *(command(action="pin", node=node, count=count) for node, count in head.pinned.items()),
        *(command(action="hold", node=node, count=count) for node, count in head.held.items()),
        command(action="restrict", names=head.restricted),
        command(action="pool", pool=head.pool),
        command(action="pause" if head.paused else "resume"),
        command(action="ready", placement=head.ready, wall=head.ready_at),
    ):
        execute(fleet, state, each)
    state.timers["unpin"] = {node: _Timer(end, 0) for node, end in head.pinned_until.items()}
    state.timers["unhold"] = {node: _Timer(end, 0) for node, end in head.held_until.items()}


def _change_fleet(fleet: Fleet, state: CommandState, command: Command) -> list[Move]:
    if not 0 <= command.duration <= MAX_DURATION_DAYS * DAY:
        raise ValueError(f"a pin or a hold can be timed for at most {MAX_DURATION_DAYS} days.")
    if not 0 <= command.wall <= _MAX_WALL:
        raise ValueError("the sender's clock is before 1970 or after 9000. Correct it.")
    match command.action:
        case "pause":
            return fleet.pause()
        case "resume":
            return fleet.resume()
        case "drain":
            return fleet.drain(command.node)
        case "undrain":
            return fleet.undrain(command.node)
        case "pin":
            return fleet.pin(command.node, command.count)
        case "unpin":
            return fleet.unpin(command.node)
        case "hold":
            return fleet.hold(command.node, command.count)
        case "unhold":
            return fleet.release(command.node)
        case "forget":
            return fleet.forget(command.node)
        case "pool":
            return fleet.set_pool(command.pool)
        case "resize":
            return fleet.resize(command.count)
        case "adopt":
            return fleet.adopt(command.placement or {})
        case "restrict" if command.placement is not None:
            trial = copy_of(fleet)  # Both steps must succeed, or neither.
            trial.restrict(command.names)
            trial.adopt(command.placement)
            return fleet.restrict(command.names) + fleet.adopt(command.placement)
        case "restrict":
            return fleet.restrict(command.names)
        case "set":
            # Only the costs that the fleet already uses are allowed. Otherwise the result would
            # depend on which worker processes the command.
            state.workloads.check_not_annotated(command.changes)
            own = changed(state.workloads.own_settings(fleet), command.changes)
            return _configure(fleet, state, own, None, command.reset_demand)
        case "workloads":
            own = state.workloads.own_settings(fleet)
            reported = convert(command.workloads, dict[str, WorkloadSettings])
            return _configure(fleet, state, own, reported, False)
        case "ready" | "explain":
            return []


def update_settings(
    fleet: Fleet,
    state: CommandState,
    before: SettingsDict,
    now: SettingsDict,
    costs: Costs,
    reset: bool,
) -> list[Move]:
    """Apply the differences between two start-up settings, and keep other changes by `ctl`."""
    given = _overlaid(state.workloads.own_settings(fleet).to_dict(), before, now)
    return _configure(fleet, state, revised(given, costs), None, reset)


def _configure(
    fleet: Fleet,
    state: CommandState,
    own: Settings,
    reported: dict[str, WorkloadSettings] | None,
    reset: bool,
) -> list[Move]:
    moves, state.workloads = workloads.configure(fleet, state.workloads, own, reported, reset)
    return moves


def copy_of(fleet: Fleet) -> Fleet:
    return Fleet.restore(fleet.snapshot(), fleet.settings.costs)


def require_costs(name: str, given: SettingsDict, costs: Costs) -> None:
    """Stop this worker if it lacks a cost function that the fleet uses.

    Refusing the settings instead would make the journal's result depend on the worker.
    """
    for table in (given, *given.get("nodes", {}).values()):
        cost = table.get("cost")
        if isinstance(cost, str) and ":" in cost and cost not in costs:
            raise Failure(
                f"fleet {name!r} uses the cost {cost!r}, which this command's settings do not name."
                " Every worker and audit of its group needs it, as --cost or under [fleets.NAME]."
                " To give it up, run with it once more and use `ctl set cost=NAME`."
            )


def _overlaid(
    present: SettingsDict, before: Mapping[str, Any], now: Mapping[str, Any]
) -> SettingsDict:
    result = dict(present)
    for key in {**before, **now}:
        old, new = before.get(key), now.get(key)
        if old == new:
            continue
        if isinstance(old, dict) or isinstance(new, dict):
            new = _overlaid(present.get(key, {}), old or {}, new or {}) or new
        if new is None:
            result.pop(key, None)
        else:
            result[key] = new
    return result
