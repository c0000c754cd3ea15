"""The state of one journal partition, which depends on the partition's entries and nothing else.

Deciding, recovering and auditing all call `PartitionState.process`.
"""

import contextlib
import copy
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

import msgspec
import numpy as np

from steadyfleet import Move, Settings
from steadyfleet.internal import Rule, clock_of, next_change, rewind, rule_in_effect, set_applied
from steadyfleet_pipeline.driver.fleet_set import FleetSet
from steadyfleet_pipeline.driver.observations import ObservationMerger
from steadyfleet_pipeline.event_time.outliers import JUMP_MS
from steadyfleet_pipeline.event_time.watermarks import Watermarks
from steadyfleet_pipeline.live.placer import commands
from steadyfleet_pipeline.live.placer.commands import CommandState, SettingsDict
from steadyfleet_pipeline.live.placer.deduplicator import Deduplicator
from steadyfleet_pipeline.live.records import InputOffset, Reply
from steadyfleet_pipeline.live.storage import journal
from steadyfleet_pipeline.live.storage.journal import (
    Command,
    Heartbeat,
    RequestRange,
    SettingsUpdate,
)
from steadyfleet_pipeline.live.storage.log import StoredRecord
from steadyfleet_pipeline.output.records import move_record
from steadyfleet_pipeline.reading.batch import Batch, concat, empty
from steadyfleet_pipeline.settings.fleets import MAX_FLEETS, Costs

MAX_REMEMBERED_IDS = 1000
MAX_REPLY_MOVES = 20
FEED_ROWS = 1 << 15
"""Released rows are fed once there are this many, since joining more would only copy them."""


class FleetOrigin(msgspec.Struct):
    """Where a fleet's requests, settings and restriction come from."""

    input_group: str
    started_with: SettingsDict | None
    """The settings of the last worker to start. None if the fleet was made from a template."""
    restricted: list[str] | None = None
    commands: CommandState = msgspec.field(default_factory=CommandState)


@dataclass(slots=True)
class Changes:
    """What has happened since the last commit."""

    moves: list[Move] = field(default_factory=list)
    replies: list[Reply] = field(default_factory=list)
    configured: set[str] = field(default_factory=set)
    """Fleets that are new, or whose settings or controls have changed."""
    counted: set[str] = field(default_factory=set)
    """Fleets that have counted a request, an observation or a rejection."""
    ticked: set[str] = field(default_factory=set)
    """Fleets whose demand, queues or limits a tick has changed."""
    rewound: dict[str, int] = field(default_factory=dict)
    """Fleets whose clock was in the future, and by how many milliseconds."""
    offsets: int = 0
    """Offsets admitted plus rows released. Above 0, a checkpoint becomes due, because intake's
    back-pressure follows the checkpoints."""
    foreign: int = 0
    """How many records were not journal entries."""
    losses: list[str] = field(default_factory=list)
    """What the journal has lost for good, in words."""
    gaps: dict[str, tuple[int, bool]] = field(default_factory=dict)
    """By source, how many offsets the journal lacks, and whether they were skipped."""
    read_at: int | None = None
    """When intake read the requests that caused the first move."""


class PartitionState:
    """A range of requests passes the `Deduplicator`, the `Watermarks` and then the `FleetSet`."""

    def __init__(self, costs: Costs) -> None:
        self.offset = 0
        """The journal offset of the next entry."""
        self.fleet_set = FleetSet()
        self.fleets = self.fleet_set.fleets
        self.origins: dict[str, FleetOrigin] = {}
        # These three are by input group.
        self.deduplicators: defaultdict[str, Deduplicator] = defaultdict(Deduplicator)
        self.watermarks: defaultdict[str, Watermarks] = defaultdict(Watermarks)
        self.templates: dict[str, SettingsDict] = {}
        self.answered: list[str] = []
        """The ids of the latest commands and settings updates, by which a repeat is dropped."""
        self.changes = Changes()
        self._costs = costs
        self._released: list[Batch] = []
        self._released_rows = 0
        self._read_at: int | None = None

    def process(self, records: Iterable[StoredRecord]) -> None:
        """Process the next records. The moves do not depend on how many come in one call."""
        for record in records:
            if record.offset < self.offset:
                continue
            try:
                match entry := journal.decode(record.value):
                    case RequestRange():
                        self._requests(entry)
                    case Heartbeat():
                        self._heartbeat(entry)
                    case SettingsUpdate() | Command():
                        self._answer(entry)
                    case None:
                        self.changes.foreign += 1
            except journal.DamagedEntry:
                self.changes.losses.append(f"the entry at offset {record.offset} is damaged")
                self.allow_gaps()
            self.offset = record.offset + 1
            if self._released_rows >= FEED_ROWS:
                self._feed()
        self._feed()

    def create(self, name: str, settings: SettingsDict, origin: FleetOrigin) -> None:
        own = self._settings(name, settings)
        # Whoever tells a worker where the servers are is taken to carry its moves out too.
        self.fleet_set.create(name, own, is_applied=True if own.placement else None)
        self.origins[name] = origin
        self.changes.moves += self.fleets[name].settle()
        self.changes.configured.add(name)

    def input_offsets(self) -> dict[str, dict[str, InputOffset]]:
        """How far each input partition has been processed, by input group."""
        return {
            group: {
                name: InputOffset(*next(reversed(offsets.items())), queue.rows)
                for name, queue in watermarks.queues.items()
                if (offsets := self.deduplicators[group].sources[name].next_offsets)
            }
            for group, watermarks in self.watermarks.items()
        }

    def allow_gaps(self) -> None:
        """Part of the journal is lost, so accept the next range of every input partition."""
        for group, watermarks in self.watermarks.items():
            self.deduplicators[group].allow_gaps(watermarks.sources)

    def _requests(self, entry: RequestRange) -> None:
        group = entry.input_group
        deduplicator, watermarks = self.deduplicators[group], self.watermarks[group]
        batch = entry.requests.batch() if entry.requests else empty()
        watermarks.register(entry.source)
        expected = deduplicator.next_offset(entry.source, entry.log)
        if deduplicator.skip_lost(entry.source, entry.log, entry.first, entry.wall, entry.resumed):
            self._lost(entry.source, entry.first)
        start = deduplicator.admit(entry)
        if expected is not None and entry.first > expected:
            self.changes.gaps[entry.source] = entry.first - expected, start is not None
        if start is None:
            return
        self.changes.offsets += max(1, entry.end - start)
        for reason, offsets in entry.rejected.items():
            self._reject(entry.default_fleet, reason, sum(offset >= start for offset in offsets))
        for reason, events in entry.left_out.items():
            if name := self._fleet_that_counts(entry.default_fleet):
                ids = (id_ for offset, id_ in events if offset >= start)
                self.fleet_set.ledgers[name].leave_out(reason, ids)
        batch = batch if start < entry.end else empty()
        batch = self._with_fleets(entry, batch.take(slice(batch.origins.searchsorted(start), None)))
        row_span, sums = 0, batch.requests()
        for index, name in enumerate(sums.fleet_names):
            if name in self.fleets and sums.times is not None and self._rule(name).row_span_ms:
                span = self._rule(name).row_span_ms
                watermarks.note_sums(name, sums.times[sums.fleets == index], entry.wall, span)
                row_span = max(row_span, span)
        watermarks.add_live(entry.source, batch, entry.watermark, entry.wall, row_span)
        self._release(group, entry.wall)

    def _with_fleets(self, entry: RequestRange, batch: Batch) -> Batch:
        """Create the batch's missing fleets from the template, or else reject their rows."""
        missing = [name for name in batch.fleet_names if name not in self.fleets]
        if not missing:
            return batch
        template = self.templates.get(entry.input_group)
        room = MAX_FLEETS - sum(origin.started_with is None for origin in self.origins.values())
        if template:
            for name in missing[: max(room, 0)]:
                self.create(name, template, FleetOrigin(entry.input_group, None))
        kept = batch.take(np.array([n in self.fleets for n in batch.fleet_names])[batch.fleets])
        reason = "too_many_fleets" if template else "unknown_fleet"
        self._reject(entry.default_fleet, reason, len(batch) - len(kept))
        return kept

    def _heartbeat(self, entry: Heartbeat) -> None:
        group = entry.input_group
        deduplicator, watermarks = self.deduplicators[group], self.watermarks[group]
        if watermarks.is_in_future(entry.wall):
            self._rewind(group, entry.wall)
        for name, log, at in (*entry.idle, *entry.caught_up, *entry.backlogged):
            if deduplicator.skip_lost(name, log, at, entry.wall):
                self._lost(name, at)
        # A report is out of date if another worker has read past its offset since.
        idle, caught_up = (
            [name for name, log, at in sources if deduplicator.next_offset(name, log) == at]
            for sources in (entry.idle, entry.caught_up)
        )
        watermarks.heartbeat(entry.wall, entry.topics, idle, caught_up, entry.stable)
        self._release(group, entry.wall)
        spans = {name: rule.row_span_ms for name, rule in self._fed_by(group) if rule.clocked}
        if ticks := watermarks.ticks(entry.wall, spans):
            self._feed()
        for name, tick in ticks.items():
            if next_change(self.fleets[name]) <= tick:
                self.changes.ticked.add(name)
            moves, was_observed = self.fleet_set.advance(name, tick)
            self.changes.moves += moves
            if was_observed:
                self.changes.counted.add(name)
        self._run_timers(entry.wall)

    def _rewind(self, group: str, wall: int) -> None:
        """Start event time again, since every new request would be late. The placements stay."""
        if len(waiting := self.watermarks[group].release(in_order=False)):
            self._released.append(waiting)
        self._feed()
        self.watermarks[group].rewind()
        for source in self.deduplicators[group].sources.values():
            source.admitted_at, source.gap_since = 0, None
        for name, _ in self._fed_by(group):
            if self.fleet_set.mergers[name].clock - wall > JUMP_MS:
                self.fleet_set.mergers[name] = ObservationMerger()
            if (ahead := (clock_of(self.fleets[name]) or wall) - wall) > JUMP_MS:
                rewind(self.fleets[name])
                self.changes.rewound[name] = ahead
                self.changes.configured.add(name)

    def _run_timers(self, wall: int) -> None:
        for name, origin in self.origins.items():
            if not origin.commands.timers:
                continue
            if commands.start_timers(origin.commands, wall):
                self.changes.configured.add(name)
            for command in commands.due_commands(name, origin.commands, wall):
                self._feed()
                # A refused command, such as an unpin whose `min` does not fit, is tried again.
                with contextlib.suppress(ValueError):
                    self._command(command)

    def _lost(self, source: str, offset: int) -> None:
        self.changes.losses.append(f"an entry for {source} before its offset {offset} is missing")

    def _release(self, group: str, wall: int) -> None:
        """Collect rows for `_feed`. Feeding them together saves a fixed cost for each fleet."""
        in_order = any(rule.clocked for _, rule in self._fed_by(group))
        if len(batch := self.watermarks[group].release(in_order)):
            self._read_at = self._read_at or wall
            self._released.append(batch)
            self._released_rows += len(batch)

    def _feed(self) -> None:
        if not self._released:
            return
        batch, read_at = concat(self._released), self._read_at
        self._released, self._released_rows, self._read_at = [], 0, None
        self.changes.offsets += len(batch)
        for result in self.fleet_set.feed(batch):
            self.changes.counted.add(result.fleet)
            if result.moves:
                self.changes.moves += result.moves
                self.changes.read_at = self.changes.read_at or read_at

    def _answer(self, entry: SettingsUpdate | Command) -> None:
        if entry.id in self.answered:
            return
        self._feed()
        before, reply = len(self.changes.moves), Reply(id=entry.id)
        previewed: list[Move] = []
        try:
            if isinstance(entry, SettingsUpdate):
                self._update_settings(entry)
            elif entry.fleet not in self.fleets:
                raise ValueError(f"there is no fleet {entry.fleet!r}.")
            else:
                fleet, state = self.fleets[entry.fleet], self.origins[entry.fleet].commands
                command = commands.without_aliases(fleet, entry)
                if command.action == "explain":
                    reply.explanation = fleet.explain(command.node)
                elif command.dry_run:
                    previewed, reply.changed = commands.preview(fleet, state, command)
                else:
                    self._command(command)
        except ValueError as error:
            reply.refusal = str(error)
        if not entry.id:
            return
        self.answered = [*self.answered[1 - MAX_REMEMBERED_IDS :], entry.id]
        moves = previewed or self.changes.moves[before:]
        reply.moves, reply.first_moves = len(moves), list(map(move_record, moves[:MAX_REPLY_MOVES]))
        self.changes.replies.append(reply)

    def _command(self, command: Command) -> None:
        fleet, origin = self.fleets[command.fleet], self.origins[command.fleet]
        self.changes.moves += commands.execute(fleet, origin.commands, command)
        if command.action == "restrict":
            origin.restricted = None if command.names is None else sorted(set(command.names))
        elif command.action == "ready":
            self.fleet_set.mergers[command.fleet].report_ready(command.placement or {})
            # Only `apply` reports with no id, and it restricts a fleet before it scales anything.
            set_applied(fleet, bool(command.id) or origin.restricted is not None)
        self.changes.configured.add(command.fleet)

    def _update_settings(self, update: SettingsUpdate) -> None:
        """Apply start-up settings once, to all their fleets or to none. The latest start wins."""
        group, wanted = update.input_group, dict(update.fleets)
        if update.template is not None:
            for name, _ in self._fed_by(group):
                if self.origins[name].started_with is None:
                    wanted.setdefault(name, update.template)

        def apply(name: str, trial: bool) -> list[Move]:
            before = self.origins[name].started_with or self.templates.get(group, {})
            if before == wanted[name]:
                return []
            fleet, state = self.fleets[name], self.origins[name].commands
            if trial:
                fleet, state = commands.copy_of(fleet), copy.copy(state)
            moves = commands.update_settings(
                fleet, state, before, wanted[name], self._costs, update.reset_demand
            )
            self.changes.configured.update(() if trial else [name])
            return moves

        for name, settings in wanted.items():
            try:
                self._settings(name, settings)
                if name in self.fleets:
                    apply(name, trial=True)
            except ValueError as error:
                raise ValueError(f"fleet {name!r}: {error}") from None
        if update.check_only:
            return
        self.watermarks[group].worker_started()
        for name, settings in wanted.items():
            if name not in self.fleets:
                self.create(name, settings, FleetOrigin(group, settings))
            self.changes.moves += apply(name, trial=False)
            self.origins[name].input_group = group
            self.origins[name].started_with = update.fleets.get(name)
        if update.template is not None:
            self.templates[group] = update.template

    def _reject(self, name: str, reason: str, count: int) -> None:
        if count and (name := self._fleet_that_counts(name)):
            self.fleet_set.rejected[name][reason] += count

    def _fleet_that_counts(self, default: str) -> str:
        """The fleet that counts unused records. The default fleet may be in another partition."""
        if name := default if default in self.fleets else next(iter(self.fleets), ""):
            self.changes.counted.add(name)
        return name

    def _settings(self, name: str, settings: SettingsDict) -> Settings:
        commands.require_costs(name, settings, self._costs)
        return Settings.from_dict(settings, self._costs)

    def _rule(self, name: str) -> Rule:
        return rule_in_effect(self.fleets[name])

    def _fed_by(self, group: str) -> Iterable[tuple[str, Rule]]:
        return ((n, self._rule(n)) for n, o in self.origins.items() if o.input_group == group)
