"""`tune`: read a recording once, search on its earlier part, and report on the later."""

import argparse
import dataclasses
import json
import math
import os
import signal
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from steadyfleet import Settings
from steadyfleet._limits import MAX_SERVERS
from steadyfleet._settings.settings import rule_of
from steadyfleet._settings.units import duration_ms, rate, show_duration
from steadyfleet.compare._comparison import OURS
from steadyfleet_pipeline.compare.observer import Scoring
from steadyfleet_pipeline.compare.tune.result import Result, Row, missed
from steadyfleet_pipeline.compare.tune.saved import config_text, found
from steadyfleet_pipeline.compare.tune.search import Goal, Search, frontier, rival_settings
from steadyfleet_pipeline.compare.tune.spool import Spool
from steadyfleet_pipeline.compare.tune.trials import Candidate, Outcome, Part, Trial, Trials
from steadyfleet_pipeline.errors import Failure, UsageError
from steadyfleet_pipeline.output.destination import check_destination, write_text
from steadyfleet_pipeline.output.progress import Progress, progress_bar
from steadyfleet_pipeline.output.text import plain, settings_line
from steadyfleet_pipeline.reading.batch import Batch
from steadyfleet_pipeline.reading.router import Router
from steadyfleet_pipeline.replay.source import Recording
from steadyfleet_pipeline.settings.config import Config
from steadyfleet_pipeline.settings.fleets import fleet_settings

MAX_ROWS = 8
"""How many points of the trade-off are replayed on the later part, besides the pick."""
WARMUP_SHARE = 0.2
"""Of the earlier part's requests, unless --warmup is given."""


def tune(args: argparse.Namespace, given: Config) -> None:
    goal = _goal(given)
    config, fleet, router = _one_fleet(given, goal)
    base = fleet_settings(config, fleet)
    # Find a wrong --policy, --actual or --warmup, or a missing capacity, before the long part.
    Scoring(config, base, (), config["warmup"])
    check_destination("--out", args.out, [*args.sources, config["actual"]])
    if config.path and not os.path.isfile(config.path):
        raise UsageError(f"--config {plain(config.path)}: tune copies it, so it must be a file.")

    with _scratch() as folder:
        spool = _read(args.sources, config, base, router, fleet, os.path.join(folder, "requests"))
        parts = _parts(config, spool, rule_of(base).interval_ms)
        with (
            progress_bar("Searching") as progress,
            Trials(config, fleet, spool, progress, 90 if goal.sizes_pool else 36) as trials,
        ):
            result = _search(config, base, goal, spool, trials, *parts)
    print(f"Settings: {settings_line(result.settings.in_effect())}", file=sys.stderr)
    write_text("--out", args.out, config_text(args, given, fleet, result.settings))
    print(json.dumps(result.record(args.out)) if args.json else result.text(args.out))


@contextmanager
def _scratch() -> Iterator[str]:
    """A folder that is removed even when the process is told to end."""
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        with tempfile.TemporaryDirectory(prefix="steadyfleet-") as folder:
            yield folder
    finally:
        signal.signal(signal.SIGTERM, before)


def _goal(config: Config) -> Goal:
    budget = None
    if config["max-moves"] is not None:
        try:
            count, per = rate(config["max-moves"])
        except ValueError:
            per = None
        if per is None or count < 0:
            raise UsageError(
                f"{config.sources['max-moves']}: expected moves in a time, such as 50/1d,"
                f" not {config['max-moves']!r}."
            )
        budget = count / per
    if not config["holdout"]:
        raise UsageError("--holdout must be above 0: the result is reported on that part.")
    return Goal(budget, config["max-unserved"], config["max-node-unserved"])


def _one_fleet(config: Config, goal: Goal) -> tuple[Config, str, Router]:
    router = Router.from_config(config)
    if not router.single and "fleet" not in config.given:
        raise UsageError("tune takes one fleet at a time. Choose it with --fleet NAME.")
    fleet = router.default if router.single else config["fleet"]
    if fleet not in router.fleets and not config["fleet-field"]:
        raise UsageError(f"there is no fleet {fleet!r}. There are: {plain(router.fleets)}.")
    if goal.sizes_pool and "servers" not in config.given:
        # Any size will do for checking the other settings.
        config = dataclasses.replace(config, given={**config.given, "servers": MAX_SERVERS})
    return config, fleet, router


def _read(
    sources: list[str], config: Config, base: Settings, router: Router, fleet: str, path: str
) -> Spool:
    # The models that are tried all follow the clock, even if the given one does not.
    timed = dataclasses.replace(base, demand="auto", epsilon=None)
    recording = Recording(sources, config, [timed])

    def batches(progress: Progress | None) -> Iterator[Batch]:
        for batch in recording.batches(progress):
            for name, part in router.split(batch).items():
                recording.rejections.add(part, batch.source)
                if name == fleet:
                    yield part

    with progress_bar("Reading") as progress:
        spool = Spool.write(path, batches(progress), rule_of(base).interval_ms)
    recording.rejections.require_usable(", ".join(sources))
    for line in recording.rejections.lines():
        print(line, file=sys.stderr)
    if not spool.rows:
        raise Failure(f"no request belongs to the fleet {fleet!r}. Check --fleet.")
    return spool


def _parts(config: Config, spool: Spool, interval: int) -> tuple[Part, Part]:
    """The earlier and the later part, cut at the edges of intervals."""

    def edge(share: float) -> int:
        return spool.time_at(share) // interval * interval

    share = 1 - config["holdout"]
    origin, split, end = edge(0), edge(share), spool.time_at(1) + 1
    if config["warmup"] is None:
        start = max(edge(WARMUP_SHARE * share), origin + interval)
    else:
        start = origin + -(-duration_ms(config["warmup"]) // interval) * interval
    if next(spool.batches(since=start, before=split), None) is None:
        raise Failure(
            "the recording is too short for a warm-up, a part to pick on and a part to report on,"
            f" in intervals of {show_duration(interval)}. Give a longer one, or a shorter --warmup"
            " or --interval."
        )
    return Part(origin, start, split), Part(origin, split, end)


def _search(
    config: Config,
    base: Settings,
    goal: Goal,
    spool: Spool,
    trials: Trials,
    earlier: Part,
    later: Part,
) -> Result:
    def evaluate(candidates: Sequence[Candidate]) -> list[Outcome]:
        return [each[OURS] for each in trials.run(Trial(c, earlier) for c in candidates)]

    fixed = [key for key in ("demand", "alpha", "beta") if config.sources.get(key) == f"--{key}"]
    if goal.sizes_pool:
        least, usual, most = _sizes(base, spool)
        if base.servers > most:
            base = dataclasses.replace(base, servers=max(usual, sum(base.placement.values())))
        search = Search(base, fixed, goal, earlier, evaluate)
        pick = search.pool(least, most)
    else:
        search = Search(base, fixed, goal, earlier, evaluate)
        pick = search.settings(base.servers)
    tried, settings = search.at(pick.servers), pick.applied_to(base)
    if not goal.met(tried[pick], earlier):
        raise Failure(_unreachable(goal, tried[pick], earlier, settings))

    kinds = rival_settings(rule_of(base).interval_ms, earlier.end - earlier.origin).values()
    results = trials.run(Trial(pick, earlier, tuple(specs)) for specs in kinds)
    rivals = [
        goal.pick({spec: result[spec] for spec in specs}, earlier)
        for specs, result in zip(kinds, results, strict=True)
    ]
    scoring = Scoring(config, settings, [*reversed(rivals), "clairvoyant"], later.warmup)

    def compare() -> None:
        for batch in spool.batches():
            scoring.feed(batch)
        scoring.finish()

    given = dataclasses.replace(search.given, servers=pick.servers)
    best = frontier(tried)
    spread = (best[round(n * (len(best) - 1) / (MAX_ROWS - 1))] for n in range(MAX_ROWS))
    shown = dict.fromkeys([*spread, pick, *([given] if given in tried else [])])
    order = sorted(shown, key=lambda each: tried[each].score.moves)
    results = trials.run((Trial(each, later) for each in order), meanwhile=compare)
    rows = [
        Row(found(each.applied_to(base)), tried[each], result[OURS], each == pick, each == given)
        for each, result in zip(order, results, strict=True)
    ]
    for remark in scoring.remarks:
        print(remark, file=sys.stderr)
    return Result(settings, goal, earlier, later, rows, scoring.scores)


def _sizes(base: Settings, spool: Spool) -> tuple[int, int, int]:
    """The smallest pool allowed, one to start from, and one beyond which no server would help."""
    rule = rule_of(base)
    capacities = [rule.capacity, *(node.capacity for node in rule.nodes.values())]
    busy = math.ceil(spool.peak / min(filter(None, capacities)))
    least = max(1, sum(node.min for node in rule.nodes.values()))
    most = min(MAX_SERVERS, least + 2 * len(spool.names) + 4 * busy)
    return least, min(most, max(least, busy)), most


def _unreachable(goal: Goal, outcome: Outcome, part: Part, settings: Settings) -> str:
    nearest = " ".join(f"{name}={value}" for name, value in found(settings).items())
    advice = "Loosen the limit."
    if goal.node_unserved is not None and outcome.worst_share > goal.node_unserved:
        advice = (
            "A node's first requests find no server there, however large the pool. Give rare nodes"
            " min = 1 under [nodes.NAME], leave them out with --ignore-nodes, or loosen the limit."
        )
    return plain(
        f"no settings meet the limits. The nearest, {nearest},"
        f" {' and '.join(missed(goal, outcome, part))}. {advice}"
    )
