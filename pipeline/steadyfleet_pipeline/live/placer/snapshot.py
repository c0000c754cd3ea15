"""The stored form of a `PartitionState`. See docs/records.md."""

from collections import Counter
from typing import Any

import cramjam
import msgspec
import numpy as np
from msgspec import Struct, convert, field, to_builtins

from steadyfleet import Fleet, SettingsError, SnapshotError
from steadyfleet_pipeline.driver.ledger import Ledger
from steadyfleet_pipeline.driver.observations import ObservationMerger
from steadyfleet_pipeline.driver.totals import WeightTotals
from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.event_time.merge import MergeQueue
from steadyfleet_pipeline.event_time.sums import SumRounds
from steadyfleet_pipeline.event_time.watermarks import EventTimeLag, SourceTime, Watermarks
from steadyfleet_pipeline.live.placer.commands import SettingsDict, require_costs
from steadyfleet_pipeline.live.placer.deduplicator import Deduplicator, SourceOffsets
from steadyfleet_pipeline.live.placer.state import FleetOrigin, PartitionState
from steadyfleet_pipeline.live.storage.documents import DamagedDocument
from steadyfleet_pipeline.live.storage.journal import IntColumn, RequestColumns
from steadyfleet_pipeline.reading.batch import concat
from steadyfleet_pipeline.settings.fleets import Costs

LATEST = ("snapshot", "latest")


class _SavedFleet(FleetOrigin):
    rejected: dict[str, int] = field(default_factory=dict)
    weights: WeightTotals = field(default_factory=WeightTotals)
    ledger: Ledger = field(default_factory=Ledger)
    merger: ObservationMerger = field(default_factory=ObservationMerger)


class _SavedInput(Struct):
    sources: dict[str, dict[str, Any]]
    """The fields of `SourceOffsets` and of `SourceTime` together."""
    lag: EventTimeLag
    topics: dict[str, tuple[int, int]]
    queues: list[tuple[str, int, int, int, RequestColumns]]
    """Each queue's source, bound, first key, last key and rows."""
    sums: dict[str, SumRounds] = {}
    keys: dict[str, IntColumn] = {}
    """The key of each waiting row, by source. Without it, the keys follow from the rows' times."""


class _Saved(Struct):
    offset: int
    fleets: dict[str, tuple[_SavedFleet, SettingsDict, bytes]]
    inputs: dict[str, _SavedInput]
    templates: dict[str, SettingsDict]
    answered: list[str]


def save(state: PartitionState) -> bytes:
    rejected, weights = state.fleet_set.rejected, state.fleet_set.weights
    fleets = {
        name: (
            _SavedFleet(
                **msgspec.structs.asdict(state.origins[name]),
                rejected=rejected[name],
                weights=weights[name],
                ledger=state.fleet_set.ledgers[name],
                merger=state.fleet_set.mergers[name],
            ),
            fleet.settings.to_dict(),
            bytes(cramjam.zstd.compress(fleet.snapshot(), level=1)),
        )
        for name, fleet in state.fleets.items()
    }
    inputs = {
        group: _save_input(state.deduplicators[group], watermarks)
        for group, watermarks in state.watermarks.items()
    }
    saved = _Saved(state.offset, fleets, inputs, state.templates, state.answered)
    return msgspec.msgpack.encode(saved)


def load(data: bytes, costs: Costs) -> PartitionState:
    state = PartitionState(costs)
    try:
        saved = msgspec.msgpack.decode(data, type=_Saved)
        for name, (about, settings, packed) in saved.fleets.items():
            require_costs(name, settings, costs)
            state.fleet_set.add(Fleet.restore(bytes(cramjam.zstd.decompress(packed)), costs))
            state.fleet_set.rejected[name] = Counter(about.rejected)
            state.fleet_set.weights[name] = about.weights
            state.fleet_set.ledgers[name] = about.ledger
            state.fleet_set.mergers[name] = about.merger
            state.origins[name] = FleetOrigin(
                about.input_group, about.started_with, about.restricted, about.commands
            )
        for group, each in saved.inputs.items():
            _load_input(each, state.deduplicators[group], state.watermarks[group])
    except (msgspec.DecodeError, cramjam.DecompressionError) as error:
        raise DamagedDocument(f"a snapshot is damaged: {error}") from None
    except (SnapshotError, SettingsError) as error:
        # The document's checksum was right, so another version of the core wrote the snapshot.
        raise Failure(f"a snapshot cannot be used: {error}") from None
    state.offset, state.templates, state.answered = saved.offset, saved.templates, saved.answered
    return state


def _save_input(deduplicator: Deduplicator, watermarks: Watermarks) -> _SavedInput:
    sources = {
        name: to_builtins(deduplicator.sources[name]) | to_builtins(time)
        for name, time in watermarks.sources.items()
    }
    queues = [
        (
            name,
            queue.bound,
            int(queue.parts[0][0][0]) if queue.parts else queue.key,
            queue.key,
            RequestColumns.of(concat([batch for _, batch in queue.parts]).compact()),
        )
        for name, queue in watermarks.queues.items()
    ]
    keys = {
        name: IntColumn.of(np.concatenate([some for some, _ in queue.parts]))
        for name, queue in watermarks.queues.items()
        if queue.parts
    }
    return _SavedInput(sources, watermarks.lag, watermarks.topics, queues, watermarks.sums, keys)


def _load_input(saved: _SavedInput, deduplicator: Deduplicator, watermarks: Watermarks) -> None:
    watermarks.lag, watermarks.topics, watermarks.sums = saved.lag, saved.topics, saved.sums
    for name, fields in saved.sources.items():
        deduplicator.sources[name] = convert(fields, SourceOffsets)
        watermarks.sources[name] = convert(fields, SourceTime)
    for name, bound, first_key, last_key, rows in saved.queues:
        queue = watermarks.queues[name] = MergeQueue(key=first_key)
        keys = saved.keys[name].values(rows.count) if name in saved.keys else None
        queue.put(rows.batch(), keys)
        queue.bound, queue.key = bound, last_key
