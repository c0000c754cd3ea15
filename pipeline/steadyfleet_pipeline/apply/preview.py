"""`--dry-run`: what would change, printed whenever that changes."""

from steadyfleet_pipeline.apply.driver import Orders, Report, overfull
from steadyfleet_pipeline.apply.plan import Step
from steadyfleet_pipeline.apply.targets.base import Outdated, Target, Unavailable
from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.output.text import plain

MAX_NAMED = 10


class Preview:
    def __init__(self, target: Target) -> None:
        self._target = target
        self._shown: list[str] = []
        self._rehearsed: set[str] = set()
        self._obstacles: list[str] = []

    async def show(self, report: Report, orders: Orders | None) -> None:
        assert orders is not None
        obstacles = [] if report.workloads else ["there is no workload to scale."]
        if orders.restricted is None and (why := overfull(report.goal, report.workloads)):
            obstacles.append(why)
        # Also those that are as placed: their turn will come, and rights are best tested now.
        for workload in report.workloads:
            if workload.name not in self._rehearsed and not workload.hold:
                try:
                    await self._target.rehearse(Step(workload, workload.wanted))
                    self._rehearsed.add(workload.name)
                except Outdated:
                    pass
                except Unavailable as failure:
                    obstacles.append(f"{workload.name}: {failure}")
        self._rehearsed &= {each.name for each in report.workloads}
        self._obstacles = obstacles
        lines = [*describe(report, orders), *(f"Would fail: {why}" for why in obstacles)]
        if lines != self._shown:
            self._shown = lines
            print("\n".join(map(plain, lines)), end="\n\n", flush=True)

    def check(self) -> None:
        if self._obstacles:
            raise Failure(f"going live would fail: {self._obstacles[0]}")


def describe(report: Report, orders: Orders) -> list[str]:
    """The whole way to the placement, donors first, as it would be gone."""
    goal, workloads = report.goal, report.workloads
    lines = []
    if orders.paused:
        lines.append("The fleet is paused, so nothing would change before `ctl resume`.")
    if orders.restricted is None and workloads and not any(each.unsure for each in workloads):
        lines.append(
            f"Would adopt the {sum(each.wanted for each in workloads)} replicas that run, and"
            " then move only what the bound demands, so it may stop short of the counts below."
        )
    changes = 0
    for each in sorted(workloads, key=lambda w: (goal.of(w.node) - w.wanted, w.node)):
        target = goal.of(each.node)
        if each.hold:
            lines.append(f"Would leave {each.name} at {each.wanted}: it is on hold.")
        elif target != each.wanted or each.unsure:
            before = "" if each.unsure else f" from {each.wanted}"
            lines.append(f"Would scale {each.name}{before} to {target}.")
            changes += 1
    if not changes:
        lines.append(f"Nothing to scale among {len(workloads)} workloads.")
    if strays := sorted(goal.placement.keys() - {each.node for each in workloads}):
        more = f" and {len(strays) - MAX_NAMED} more" if len(strays) > MAX_NAMED else ""
        lines.append(
            f"No workload serves {', '.join(strays[:MAX_NAMED])}{more}:"
            " their servers would go to the others."
        )
    return lines
