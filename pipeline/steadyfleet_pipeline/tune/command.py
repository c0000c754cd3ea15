"""`tune`: read a recording once, search on its earlier part, and report on the later."""

import argparse
import dataclasses
import json
import math
import os
import signal
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

from steadyfleet import Node, Settings
from steadyfleet.internal import (
    MAX_SERVERS,
    OURS,
    Rule,
    duration_ms,
    is_pattern,
    learned_by,
    rate,
    rule_of,
    settings_to_try,
    show_duration,
    with_learned,
)
from steadyfleet_pipeline.driver.definitions import FleetDefinitions
from steadyfleet_pipeline.driver.fleet_set import FleetSet
from steadyfleet_pipeline.errors import Failure, UsageError
from steadyfleet_pipeline.output.destination import check_destination, write_text
from steadyfleet_pipeline.output.progress import progress_bar
from steadyfleet_pipeline.output.text import plain, settings_line
from steadyfleet_pipeline.reading.router import Router
from steadyfleet_pipeline.recording.source import Recording
from steadyfleet_pipeline.report.verdict import verdict_of
from steadyfleet_pipeline.scoring.learned import is_all_assumed, require_known
from steadyfleet_pipeline.scoring.offered import OfferedWork
from steadyfleet_pipeline.scoring.run import ScoringRun
from steadyfleet_pipeline.settings.compare_options import ScoringOptions, TuneOptions
from steadyfleet_pipeline.settings.config import Config
from steadyfleet_pipeline.settings.fleet_options import FleetNameOptions
from steadyfleet_pipeline.settings.fleets import fleet_settings
from steadyfleet_pipeline.settings.input_options import InputOptions
from steadyfleet_pipeline.tune.candidate import EVERY_NODE, SEARCHED, Candidate
from steadyfleet_pipeline.tune.config_file import config_text, searched_settings
from steadyfleet_pipeline.tune.limits import TuningLimits, frontier
from steadyfleet_pipeline.tune.request_cache import RequestCache
from steadyfleet_pipeline.tune.result import TradeOffRow, TuningResult, broken_limits
from steadyfleet_pipeline.tune.search import SettingsSearch
from steadyfleet_pipeline.tune.sizing import PoolSizeRange, smallest_pool
from steadyfleet_pipeline.tune.trials import RecordingPart, Trial, TrialResult, TrialRunner

MAX_ROWS = 8
"""How many points of the trade-off are replayed on the later part, besides the pick."""
MAX_NAMED_NODES = 1000
"""How many nodes may get a table of their own in the file that is written."""
WARMUP_SHARE = 0.2
"""Of the earlier part's requests, unless --warmup is given."""
RIVALS = ("dead-band", "periodic", "hpa", "kpa", "keda", "lru")
"""Each is tried with several settings on the earlier part, and with the best on the later."""


def tune(args: argparse.Namespace, given: Config) -> None:
    limits = _limits(given)
    config, fleet, router = _one_fleet(given, limits)
    base = fleet_settings(config, fleet)
    if limits.missed is not None and not rule_of(base).has_deadline:
        raise UsageError(
            f"{config.sources['max-missed']} limits the work that misses its deadline, but no"
            " deadline is set. Add one, such as --deadline 2m, or use --max-unserved."
        )
    # Find a wrong --policy, --actual or --warmup, or a missing capacity, before the search.
    scoring = config.read(ScoringOptions)
    ScoringRun(config, base, (), scoring.warmup)
    check_destination("--out", args.out, [*args.sources, scoring.actual])
    if config.path and not os.path.isfile(config.path):
        raise UsageError(f"--config {plain(config.path)}: tune copies it, so it must be a file.")

    with _temporary_folder() as folder:
        requests = _read(
            args.sources, config, base, router, fleet, os.path.join(folder, "requests")
        )
        parts = _parts(config, requests, rule_of(base))
        with (
            progress_bar("Searching", "{done} of about {total} trials") as progress,
            TrialRunner(
                config, fleet, requests, progress, 90 if limits.sizes_pool else 50
            ) as trials,
        ):
            search, pick = _search(config, base, limits, requests, trials, parts[0])
            result = _score_later_part(config, base, requests, trials, search, pick, parts[1])
    print(f"Settings: {settings_line(result.settings.in_effect())}", file=sys.stderr)
    text = config_text(args, given, fleet, result.settings, pick.standing)
    write_text("--out", args.out, text)
    print(json.dumps(result.record(args.out)) if args.json else result.text(args.out))


@contextmanager
def _temporary_folder() -> Iterator[str]:
    """A folder that is removed even on SIGTERM."""
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        with tempfile.TemporaryDirectory(prefix="steadyfleet-") as folder:
            yield folder
    finally:
        signal.signal(signal.SIGTERM, before)


def _limits(config: Config) -> TuningLimits:
    options, budget = config.read(TuneOptions), None
    if options.max_moves is not None:
        try:
            count, per = rate(options.max_moves)
        except ValueError:
            per = None
        if per is None or count < 0:
            raise UsageError(
                f"{config.sources['max-moves']}: expected moves in a time, such as 50/1d,"
                f" not {options.max_moves!r}."
            )
        budget = count / per
    if not options.holdout:
        raise UsageError("--holdout must be above 0: the result is reported on that part.")
    return TuningLimits(budget, options.max_unserved, options.max_node_unserved, options.max_missed)


def _one_fleet(config: Config, limits: TuningLimits) -> tuple[Config, str, Router]:
    router = Router.from_config(config)
    if not router.single and "fleet" not in config.given:
        raise UsageError("tune takes one fleet at a time. Choose it with --fleet NAME.")
    fleet = router.default if router.single else config.read(FleetNameOptions).fleet
    if fleet not in router.fleets and not config.read(InputOptions).fleet_field:
        raise UsageError(f"there is no fleet {fleet!r}. There are: {plain(router.fleets)}.")
    if limits.sizes_pool and "servers" not in config.given:
        # Any size will do for checking the other settings.
        config = dataclasses.replace(config, given={**config.given, "servers": MAX_SERVERS})
    return config, fleet, router


def _read(
    sources: list[str], config: Config, base: Settings, router: Router, fleet: str, path: str
) -> RequestCache:
    # Every demand model that is tried needs times, even if the given one does not.
    timed = dataclasses.replace(base, demand="auto", epsilon=None)
    recording = Recording(sources, config, FleetDefinitions(router, {fleet: timed}))
    fleet_set = FleetSet()
    fleet_set.create(fleet, timed)
    with progress_bar("Reading", "{share:.0%}") as progress:
        batches = recording.batches(progress)
        if learns := rule_of(base).has_auto_capacity:
            parts = (fed.rows for batch in batches for fed in fleet_set.feed(batch))
        else:
            parts = (rows for batch in batches for _, rows in fleet_set.split(batch))
        requests = RequestCache.write(path, map(OfferedWork().requests, parts))
    recording.finish()
    if not requests.rows:
        raise Failure(f"no request belongs to the fleet {fleet!r}. Check --fleet.")
    if learns:
        names = requests.first_seen(requests.time_at(1) + 1)
        requests.learned.update(learned_by(fleet_set.fleets[fleet], names))
        require_known(requests.learned)
    return requests


def _parts(
    config: Config, requests: RequestCache, rule: Rule
) -> tuple[RecordingPart, RecordingPart]:
    """The earlier and the later part, cut at the edges of intervals."""
    interval = rule.interval_ms

    def edge(share: float) -> int:
        return requests.time_at(share) // interval * interval

    share, warmup = 1 - config.read(TuneOptions).holdout, config.read(ScoringOptions).warmup
    origin = (requests.time_at(0) - rule.row_span_ms) // interval * interval
    split, end = edge(share), requests.time_at(1) + 1
    if warmup is None:
        start = max(edge(WARMUP_SHARE * share), origin + interval)
    else:
        start = origin + -(-duration_ms(warmup) // interval) * interval
    if next(requests.batches(since=start, before=split), None) is None:
        raise Failure(
            "the recording is too short for a warm-up, a part to pick on and a part to report on,"
            f" in intervals of {show_duration(interval)}. Give a longer one, or a shorter --warmup"
            " or --interval."
        )
    return RecordingPart(origin, start, split), RecordingPart(origin, split, end)


def _search(
    config: Config,
    base: Settings,
    limits: TuningLimits,
    requests: RequestCache,
    trials: TrialRunner,
    earlier: RecordingPart,
) -> tuple[SettingsSearch, Candidate]:
    """Pick settings on the earlier part. Raises Failure if none meet the limits."""

    def evaluate(candidates: Sequence[Candidate]) -> list[TrialResult | None]:
        hopeless = limits.hopeless(search.tried.values())
        return [
            each.get(OURS)
            for each in trials.run(Trial(c, earlier, (), hopeless) for c in candidates)
        ]

    fixed = [key for key in SEARCHED if config.sources.get(key) == f"--{key}"]
    first_seen = requests.first_seen(earlier.end)
    standing = _standing_keys(base, limits, first_seen, earlier)
    one_each = rule_of(base).units(dict.fromkeys(first_seen, 1))
    search = SettingsSearch(base, fixed, limits, earlier, evaluate, standing, one_each)
    if limits.sizes_pool:
        if is_all_assumed(requests.learned):
            raise Failure(
                "the size of the pool follows from what a replica serves, but the capacity is auto"
                " and the recording shows no replica at work. Give it, such as --capacity 4/1s."
            )
        peak = requests.peak_load(with_learned(rule_of(base), requests.learned), earlier.end)
        pick = smallest_pool(search, _sizes(rule_of(base), list(first_seen), peak))
    else:
        pick = search.settings(base.servers)
    if not limits.met(search.tried[pick], earlier):
        raise Failure(_no_settings_message(search, pick, base))
    return search, pick


def _standing_keys(
    base: Settings, limits: TuningLimits, first_seen: Mapping[str, int], earlier: RecordingPart
) -> tuple[str, ...]:
    """The keys of `nodes` that, with `min = 1`, keep a server at every node.

    Empty if the settings already say what an idle node holds.
    """
    if base.nodes.get(EVERY_NODE, Node()).min is not None:
        return ()
    if any(node.idle_after_ms for node in rule_of(base).node_rules):
        return ()
    # A pattern's minimum holds only from a node's first request, which then finds no server. That
    # alone can break a limit on each node, so nodes that begin after the warm-up are named too.
    late = [name for name, time in first_seen.items() if time >= earlier.start]
    if limits.node_unserved is None or len(late) > MAX_NAMED_NODES:
        return (EVERY_NODE,)
    rule = rule_of(dataclasses.replace(Candidate.of(base), standing=(EVERY_NODE,)).applied_to(base))
    return EVERY_NODE, *(n for n in late if rule.node(n).min == 1 and not is_pattern(n))


def _sizes(rule: Rule, names: Sequence[str], peak_load: float) -> PoolSizeRange:
    largest = max(node.size for node in rule.node_rules if node.max or node.size == 1)
    least = max(largest, rule.units({name: rule.node(name).min for name in {*names, *rule.nodes}}))
    if rule.charge_moves:
        least = max(least, rule.units(rule.placement))
    peak, one_each = math.ceil(peak_load), rule.units(dict.fromkeys(names, 1))
    return PoolSizeRange(
        min(least, MAX_SERVERS), peak, min(MAX_SERVERS, least + 2 * one_each + 4 * peak)
    )


def _score_later_part(
    config: Config,
    base: Settings,
    requests: RequestCache,
    trials: TrialRunner,
    search: SettingsSearch,
    pick: Candidate,
    later: RecordingPart,
) -> TuningResult:
    """Pick each rival's setting on the earlier part, and score everything on the later."""
    limits, earlier = search.limits, search.part
    tried, settings = search.at(pick.servers), pick.applied_to(base)
    kinds = [settings_to_try(kind, rule_of(base).interval_ms) for kind in RIVALS]
    # Each trial replays the fleet too, so there are only as many as can run at once.
    specs, shares = [spec for kind in kinds for spec in kind], min(trials.jobs, len(kinds))
    results = trials.run(Trial(pick, earlier, tuple(specs[n::shares])) for n in range(shares))
    found = {spec: outcome for result in results for spec, outcome in result.items()}
    rivals = [limits.pick({spec: found[spec] for spec in kind}, earlier) for kind in kinds]
    scoring = ScoringRun(config, settings, [*rivals, "clairvoyant"], later.warmup)
    scoring.use_learned(requests.learned)

    def compare() -> None:
        for batch in requests.batches():
            scoring.feed(batch)

    given = search.known(dataclasses.replace(search.given, servers=pick.servers))
    best = frontier(tried)
    spread = (best[round(n * (len(best) - 1) / (MAX_ROWS - 1))] for n in range(MAX_ROWS))
    shown = dict.fromkeys([*spread, pick, *([given] if given in tried else [])])
    order = sorted(shown, key=lambda each: tried[each].score.moves)
    results = trials.run((Trial(each, later) for each in order), meanwhile=compare)
    rows = [
        TradeOffRow(
            settings=searched_settings(each.applied_to(base)),
            standing=each.standing,
            earlier=tried[each],
            later=result[OURS],
            picked=each == pick,
            given=each == given,
        )
        for each, result in zip(order, results, strict=True)
    ]
    compared, remarks = scoring.finish()
    for remark in remarks:
        print(remark, file=sys.stderr)
    verdict = verdict_of(compared, scoring.unit)
    return TuningResult(settings, limits, earlier, later, rows, compared.scores, verdict)


def _no_settings_message(search: SettingsSearch, nearest: Candidate, base: Settings) -> str:
    limits, outcome = search.limits, search.tried[nearest]
    shown = " ".join(
        f"{name}={value}" for name, value in searched_settings(nearest.applied_to(base)).items()
    )
    advice = "Loosen the limit."
    if limits.node_unserved is not None and outcome.worst_share > limits.node_unserved:
        advice = "Leave that node out with --ignore-nodes, or loosen the limit."
        if not rule_of(nearest.applied_to(base)).node(outcome.worst_node).min:
            advice = (
                "A request to a node with no server finds none there, however large the pool. Give"
                " rare nodes min = 1 under [nodes.NAME], leave them out with --ignore-nodes, or"
                " loosen the limit."
            )
    broken = " and ".join(broken_limits(limits, outcome, search.part))
    return plain(f"no settings meet the limits. The nearest, {shown}, {broken}. {advice}")
