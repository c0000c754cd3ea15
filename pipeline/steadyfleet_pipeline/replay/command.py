"""`replay`: feed a recording to its fleets, and tell what they did."""

import argparse
import json
import sys
from collections import defaultdict, deque
from collections.abc import Callable, Mapping
from typing import Any

from steadyfleet import Move, Settings, SettingsError
from steadyfleet.internal import rule_of
from steadyfleet_pipeline.driver.definitions import FleetDefinitions
from steadyfleet_pipeline.driver.fleet_set import FleetSet
from steadyfleet_pipeline.errors import Failure, UsageError
from steadyfleet_pipeline.offline.objectives import Objectives
from steadyfleet_pipeline.output.progress import progress_bar
from steadyfleet_pipeline.output.records import move_record
from steadyfleet_pipeline.output.summary import left_out_text, summary_text
from steadyfleet_pipeline.output.text import plain, settings_line
from steadyfleet_pipeline.output.warnings import warnings_of
from steadyfleet_pipeline.reading.batch import Batch
from steadyfleet_pipeline.recording.source import Recording, topic_url, with_fixed_times
from steadyfleet_pipeline.replay.moves_file import MovesFile
from steadyfleet_pipeline.replay.observer import Observer
from steadyfleet_pipeline.settings.compare_options import CompareOptions
from steadyfleet_pipeline.settings.config import Config
from steadyfleet_pipeline.settings.fleets import MAX_FLEETS, own_costs
from steadyfleet_pipeline.settings.input_options import InputOptions
from steadyfleet_pipeline.settings.kafka_options import parse_url

_MOVES_SHOWN = 5
_JOURNAL = ".journal"
_ASSUMED_CAPACITY = (
    "The capacity is auto, but the recording has no observations to learn it from. It was assumed"
    " that all GPUs are equally fast, and that the highest demand so far nearly fills the pool,"
    " but that a replica serves at least one request in an interval. Give --capacity RATE, or"
    " record with `steadyfleet up` while `apply` runs."
)


class _Replay:
    """Feeds a `FleetSet`, and passes each fleet's rows and moves on to its observers."""

    def __init__(
        self,
        definitions: FleetDefinitions,
        only: str | None,
        observers_of: Callable[[str, Settings], list[Observer]],
        out: MovesFile,
    ) -> None:
        self.fleet_set = FleetSet()
        self.observers: dict[str, list[Observer]] = {}
        self._template = definitions.template if only is None else None
        self._named_by_field = 0
        self._default, self._observers_of, self._out = definitions.router.default, observers_of, out
        self._latest = defaultdict[str, deque[Move]](lambda: deque(maxlen=_MOVES_SHOWN))
        for name, settings in definitions.settings.items():
            if only in (None, name):
                self.fleet_set.create(name, settings)
                self.observers[name] = observers_of(name, settings)

    def feed(self, batch: Batch, recording: Recording) -> None:
        fleet_set = self.fleet_set
        if self._default in fleet_set.fleets:
            fleet_set.rejected[self._default].update(one.reason for one in batch.rejections)
            fleet_set.ledgers[self._default].note_left_out(batch)
        if self._template:
            new = [name for name in batch.compact().fleet_names if name not in fleet_set.fleets]
            self._named_by_field += len(new)
            if self._named_by_field > MAX_FLEETS:
                raise Failure(f"--fleet-field names over {MAX_FLEETS:,} fleets. Check the field.")
            for name in new:
                fleet_set.create(name, self._template)
                self.observers[name] = self._observers_of(name, self._template)
        for result in fleet_set.feed(batch):
            recording.add_rejections(result.rows)
            self._keep(result.fleet, result.moves)
            if len(result.rows) or result.rows.observations:
                for observer in self.observers[result.fleet]:
                    observer.observe(result.rows, result.moves)

    def has_counted(self, name: str) -> bool:
        fleet_set = self.fleet_set
        unused = fleet_set.rejected[name] or fleet_set.ledgers[name].left_out
        return bool(fleet_set.fleets[name].requests or fleet_set.mergers[name].nodes or unused)

    def assumptions(self, record: Mapping[str, Any]) -> list[str]:
        """What the fleet of this summary has assumed for want of observations."""
        rule = rule_of(self.fleet_set.fleets[record["fleet"]].settings)
        sources = {each["capacity_source"] for each in record["observed"].values()}
        is_assumed = rule.has_auto_capacity and sources <= {"assumed"}
        return [_ASSUMED_CAPACITY] if is_assumed else []

    def finish(self, name: str, weight_field: str) -> tuple[dict[str, Any], str]:
        """A fleet's result, as a JSON object and as text."""
        fleet = self.fleet_set.fleets[name]
        self._keep(name, fleet.settle())
        _, record, units = self.fleet_set.describe(name, weight_field)
        for observer in self.observers[name]:
            record |= observer.finish(fleet)
        parts = [summary_text(record, [move_record(move) for move in self._latest[name]], units)]
        parts += (observer.text() for observer in self.observers[name])
        return record, "\n\n".join(filter(None, parts))

    def _keep(self, name: str, moves: list[Move]) -> None:
        self._latest[name].extend(moves)
        if moves and self._out.wanted:
            self._out.write(map(move_record, moves))


def replay(args: argparse.Namespace, config: Config) -> int:
    """Run the command, and return its exit status."""
    url = topic_url(args.sources)
    with MovesFile(args.moves, args.sources) as out:
        try:
            if url and url.endswith(_JOURNAL):
                return _audit(url, args, config, out)
            _replay(args, with_fixed_times(args.sources, config), out)
        except SettingsError as error:  # A user's own cost can fail at any demand.
            raise Failure(plain(error)) from None
    return 0


def _replay(args: argparse.Namespace, config: Config, out: MovesFile) -> None:
    definitions, options = FleetDefinitions.from_config(config), config.read(InputOptions)
    router, settings = definitions.router, definitions.settings
    several = not router.single
    only = config.given["fleet"] if several and config.sources.get("fleet") == "--fleet" else None
    recording = Recording(args.sources, config, definitions)
    if only is not None and only not in settings:
        raise UsageError(f"there is no fleet {only!r}. There are: {plain(', '.join(settings))}.")
    comparison = None
    if any(option.name in config.given for option in CompareOptions.options):
        from steadyfleet_pipeline.scoring.observer import Comparisons

        comparison = Comparisons(config, args.sources, is_one_fleet=not several or only is not None)

    def observers_of(name: str, own: Settings) -> list[Observer]:
        compared = comparison.observers(name, own) if comparison else []
        return [Objectives(own, args.offline), *compared]

    run = _Replay(definitions, only, observers_of, out)
    fleets = run.fleet_set.fleets
    for name in fleets:
        title = f"Settings of {plain(name)}" if several else "Settings"
        print(f"{title}: {settings_line(settings[name].in_effect())}", file=sys.stderr)

    with progress_bar("Replaying") as progress:
        for batch in recording.batches(progress):
            if comparison:
                comparison.prepare(fleets, batch)
            run.feed(batch, recording)
    notes = recording.finish()

    names, default = sorted(fleets), router.default
    if options.fleet_field and only is None and not run.has_counted(default):
        names.remove(default)
    results = [run.finish(name, options.weight_field) for name in names]
    for record, _ in results:
        _warn(record, run.assumptions(record), several)
        if record["left_out"]:
            notes.append(f"Left out as no demand: {left_out_text(record['left_out'])}.")
    if comparison:
        summaries = [record for record, _ in results]
        comparison.write_report(summaries, notes, args, recording.sources_as_read)
    if comparison and args.json:
        for line in comparison.remarks():
            print(line, file=sys.stderr)
    if args.json:
        _print(args, "\n".join(json.dumps(record) for record, _ in results))
    else:
        _print(args, "\n\n".join(text for _, text in results))


def _warn(record: Mapping[str, Any], assumptions: list[str], name_the_fleet: bool) -> None:
    prefix = f"Fleet {plain(record['fleet'])}: " if name_the_fleet else ""
    for warning in (*warnings_of(record), *assumptions):
        print(prefix + warning, file=sys.stderr)


def _audit(url: str, args: argparse.Namespace, config: Config, out: MovesFile) -> int:
    from steadyfleet_pipeline.kafka.connection import Connection
    from steadyfleet_pipeline.live.audit import audit

    broker, topic = parse_url(url)
    result = audit(
        Connection.from_config(config, broker),
        topic.removesuffix(_JOURNAL),
        own_costs(config),
        fleet=config.given.get("fleet"),
        on_move=(lambda record: out.write([record])) if out.wanted else None,
    )
    if args.json:
        _print(args, "\n".join(map(json.dumps, result.summaries.values())))
        print(result.text(), file=sys.stderr)
    else:
        _print(args, "\n\n".join([*map(summary_text, result.summaries.values()), result.text()]))
    return Failure.status if result.differences else 0


def _print(args: argparse.Namespace, result: str) -> None:
    print(result, file=sys.stderr if args.moves == "-" else sys.stdout)
