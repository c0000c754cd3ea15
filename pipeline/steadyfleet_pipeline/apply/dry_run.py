"""`--dry-run` prints what `apply` would do, and prints it again whenever it changes."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

from steadyfleet_pipeline.apply.adoption import overfull_reason
from steadyfleet_pipeline.apply.desired import DesiredState
from steadyfleet_pipeline.apply.packing.pack import pack
from steadyfleet_pipeline.apply.preview import AdoptionPreview
from steadyfleet_pipeline.apply.result import RoundResult
from steadyfleet_pipeline.apply.targets.base import ScaleTarget, WorkloadChanged
from steadyfleet_pipeline.apply.workloads import ScaleStep
from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.output.text import counted, listed, plain


class DryRunPrinter:
    def __init__(self, target: ScaleTarget, preview: AdoptionPreview, heading: str = "") -> None:
        self._target, self._preview, self._heading = target, preview, heading
        self._shown: list[str] = []
        self._checked: set[str] = set()
        self._obstacles: list[str] = []

    async def show(self, result: RoundResult, desired: DesiredState | None) -> None:
        assert desired is not None
        obstacles = [] if result.workloads else ["there is no workload to scale."]
        pool = result.goal.servers if _pool_differs(result, desired) else None
        reason = overfull_reason(result.goal, result.workloads, pool)
        if reason and desired.restricted is None:
            obstacles.append(reason)
        # Check the right to scale every workload, including those that need no change now.
        for workload in result.workloads:
            if workload.name not in self._checked and not workload.on_hold:
                try:
                    await self._target.check_scale(ScaleStep(workload, workload.requested))
                    self._checked.add(workload.name)
                except WorkloadChanged:
                    pass
                except Failure as failure:
                    obstacles.append(f"{workload.name}: {failure}")
        self._checked &= {each.name for each in result.workloads}
        self._obstacles = obstacles
        adopted = None
        if _adopts(result, desired) and not (reason or desired.paused or pool):
            adopted = await self._preview.placement(result.goal, result.workloads)
        lines = describe(result, desired, adopted)
        lines += (f"Would fail: {obstacle}" for obstacle in obstacles)
        if lines != self._shown:
            self._shown = lines
            print(
                "\n".join(map(plain, filter(None, [self._heading, *lines]))), end="\n\n", flush=True
            )

    def check(self) -> None:
        if self._obstacles:
            raise Failure(f"going live would fail: {self._obstacles[0]}")


def describe(
    result: RoundResult, desired: DesiredState, adopted: Mapping[str, int] | None = None
) -> list[str]:
    """A line for each change that the placement needs, donors first.

    `adopted` is the placement that adopting the running replicas would lead to, if that is known.
    """
    without_workload = result.goal.placement.keys() - {each.node for each in result.workloads}
    if adopted is not None:
        result = replace(result, goal=replace(result.goal, placement=adopted))
    goal, workloads = result.goal, result.workloads
    lines = [f"Would tell the fleet that {each}" for each in result.untold]
    if desired.paused:
        lines.append("The fleet is paused, so nothing would change before `ctl resume`.")
    if _pool_differs(result, desired):
        lines.append(f"Would report a pool of {goal.servers}, in place of {desired.goal.servers}.")
    if _adopts(result, desired):
        running = counted(sum(each.requested for each in workloads), "running replica")
        caveat = " It moves only what the bound demands, and may stop short of the counts below."
        lines.append(f"Would start from the {running}.{caveat * (adopted is None)}")
    changes = 0
    for each in sorted(workloads, key=lambda w: (goal.servers_for(w.node) - w.requested, w.node)):
        target = goal.servers_for(each.node)
        if each.on_hold:
            lines.append(f"Would leave {each.name} at {each.requested}: it is on hold.")
        elif target != each.requested or each.unconfirmed:
            before = "" if each.unconfirmed else f" from {each.requested}"
            lines.append(f"Would scale {each.name}{before} to {target}.")
            changes += 1
    if not changes:
        lines.append(f"Nothing to scale among {len(workloads)} workloads.")
    lines += _packing_lines(result)
    if without_workload:
        names = listed(sorted(without_workload))
        lines.append(f"No workload serves {names}: their servers would go to the others.")
    return lines


def _adopts(result: RoundResult, desired: DesiredState) -> bool:
    is_known = bool(result.workloads) and not any(each.unconfirmed for each in result.workloads)
    return desired.restricted is None and is_known


def _pool_differs(result: RoundResult, desired: DesiredState) -> bool:
    return result.goal.servers != desired.goal.servers


def _packing_lines(result: RoundResult) -> list[str]:
    if not result.layout:
        return []
    packing = pack(result.goal, result.workloads, result.layout)
    lines, removed = [], Counter(node for node, _ in packing.removals)
    for each in result.workloads:
        if short := packing.no_room.get(each.node):
            lines.append(f"No host can be cleared for {short} of the replicas of {each.name}.")
        surplus = max(0, each.requested - result.goal.servers_for(each.node))
        if (moved := removed[each.node] - surplus) > 0:
            lines.append(f"Would restart {moved} of the replicas of {each.name} on other hosts.")
    return lines
