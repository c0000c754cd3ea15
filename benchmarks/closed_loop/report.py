"""The table of results, the release's targets, and one run's timeline."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from statistics import fmean

from benchmarks.closed_loop.cluster import Result
from benchmarks.closed_loop.loop import Policy, simulate
from benchmarks.closed_loop.replica import Outcomes
from benchmarks.closed_loop.rivals import KEDA

Row = Mapping[str, Result]
"""A policy's results, by scenario."""


def mean(results: Iterable[Result]) -> Result:
    goods, started = zip(*((each.good, each.gpus_started) for each in results), strict=True)
    return Result(fmean(goods), fmean(started))


def best_keda(rivals: Mapping[str, Row]) -> str:
    """The target is chosen on the whole set, also where only some scenarios are shown."""
    return max(KEDA, key=lambda name: mean(rivals[name].values()).good)


def table(
    rivals: Mapping[str, Row], ours: Mapping[str, Row], scenarios: list[str], each: bool
) -> Iterator[str]:
    """A column for each kind of scenario, or with `each` a row for each scenario."""
    best = best_keda(rivals)
    rows = {
        "Never moving": rivals["never"],
        f"KEDA, the best single target (`{best}`)": rivals[best],
        "KEDA, the best target for each scenario": {
            name: max((rivals[keda][name] for keda in KEDA), key=lambda result: result.good)
            for name in scenarios
        },
        **{f"steadyfleet, `{name}`": row for name, row in ours.items()},
        "Informed": rivals["informed"],
    }
    columns = defaultdict(list)
    for name in scenarios:
        columns[name if each else name.partition("-")[0]].append(name)
    columns["Mean"] = scenarios
    cells = [["Good requests in per cent / GPUs started", *columns]]
    for title, row in rows.items():
        means = (mean(row[name] for name in names) for names in columns.values())
        cells.append([title, *(f"{m.good:.1f} / {m.gpus_started:.0f}" for m in means)])
    head, *body = zip(*cells, strict=True) if each else cells
    for line in (head, ["---", *["--:"] * (len(head) - 1)], *body):
        yield f"| {' | '.join(line)} |"


def targets(rivals: Mapping[str, Row], ours: Mapping[str, Row]) -> Iterator[str]:
    """A wrong starting capacity is compared with the same variant when it is given none."""
    keda, never = rivals[best_keda(rivals)], rivals["never"]
    for name, row in ours.items():
        parts, own = name.split("+"), mean(row.values())
        plain = "+".join(part for part in parts if part not in ("right", "high", "low"))
        if parts[0] == "log" or "right" in parts:
            continue
        if name != plain:
            if plain in ours:
                loss = mean(ours[plain].values()).good - own.good
                yield _target(name, loss < 2, f"{loss:+.1f} points lost to `{plain}` (under 2)")
            continue
        rival = mean(keda[each] for each in row)
        gain = own.good - rival.good
        yield _target(name, gain >= 3, f"{gain:+.1f} points against KEDA (at least 3)")
        started = f"{own.gpus_started:.1f} GPUs started, and KEDA {rival.gpus_started:.1f}"
        yield _target(name, 2 * own.gpus_started <= rival.gpus_started, f"{started} (at most half)")
        behind = {each: max(keda[each].good, never[each].good) - row[each].good for each in row}
        worst = sorted(behind, key=behind.__getitem__, reverse=True)
        shown = [each for each in worst if behind[each] > 2] or worst[:1]
        listed = ", ".join(f"{each} {behind[each]:.1f}" for each in shown)
        text = f"points behind KEDA or never moving: {listed} (at most 2)"
        yield _target(name, behind[worst[0]] <= 2, text)


def _target(name: str, met: bool, text: str) -> str:
    return f"- **{'met' if met else 'missed'}**, `{name}`: {text}"


def timeline(policy: Policy, every: int, names: Sequence[str]) -> Iterator[str]:
    """For each model, its state every so many seconds, and its requests since the line before."""
    deployments = policy.cluster.deployments
    lines: dict[str, list[str]] = {name: [] for name in names or deployments}
    last = {name: Outcomes() for name in lines}

    def watch(now: int) -> None:
        for name in () if now % every else lines:
            each, minute = deployments[name], (now - 1) // 60
            outcomes, capacity = each.outcomes, each.model.capacities[minute]
            before, last[name] = last[name], replace(outcomes)
            good = outcomes.good - before.good
            counts = (
                *(len(each.ready), len(each.starting), policy.placed(name)),
                *(each.without_first_token(now), good, outcomes.finished - before.finished - good),
                outcomes.failed - before.failed,
            )
            lines[name].append(
                f"{now // 60:3}:{now % 60:02} {each.model.loads[minute]:5.1f}"
                f" {capacity.rate * capacity.work:8.0f}{''.join(f'{n:9}' for n in counts)}"
                f"  {policy.describe(name)}".rstrip()
            )

    result = simulate(policy, watch)
    titles = ("ready", "starting", "placed", "waiting", "good", "slow", "failed")
    for name, rows in lines.items():
        model, outcomes = deployments[name].model, deployments[name].outcomes
        yield (
            f"{name}: size {model.size}, starts in {model.start_time:.0f} s,"
            f" {outcomes.good} of {deployments[name].arrived} requests good"
        )
        yield "  time  load capacity" + "".join(f"{title:>9}" for title in titles)
        yield from (*rows, "")
    yield f"{result.good:.1f}% good, {result.gpus_started} GPUs started"
