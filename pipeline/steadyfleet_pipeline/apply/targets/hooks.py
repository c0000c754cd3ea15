"""Scales through a hook, which is a webhook or a command. Each call sets one node's count."""

import json
import time
from collections.abc import Callable, Mapping, Sequence

from steadyfleet_pipeline.apply.handover import NodeNote, Note
from steadyfleet_pipeline.apply.recent import is_gap
from steadyfleet_pipeline.apply.targets.base import (
    CallFailed,
    CallNotMade,
    CallUnanswered,
    Observation,
    SetupProblem,
    WorkloadChanged,
)
from steadyfleet_pipeline.apply.targets.calls import HookCall, Placeholders
from steadyfleet_pipeline.apply.targets.hook_count import HookCount
from steadyfleet_pipeline.apply.targets.hook_report import NodeCount, read_report
from steadyfleet_pipeline.apply.workloads import PlacementGoal, ScaleStep
from steadyfleet_pipeline.settings.apply_options import CONFIRM_S

OBSERVE_TIMEOUT_S = 30
HOOK_DRIFT_WINDOW_S = 1800.0
"""Shorter than on Kubernetes: a hook's count also falls when a server dies, which is no reset."""


class Hook:
    """With an `observer`, a change is done once its answers show it, and otherwise at once."""

    post_event = None

    def __init__(
        self,
        fleet: str,
        names: Sequence[str],
        call: HookCall,
        timeout: float,
        observer: HookCall | None = None,
        *,
        confirm: float = CONFIRM_S,
        owns: Callable[[str], bool] | None = None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        """`owns` picks out this fleet's nodes, where the observer answers for several fleets."""
        self._fleet, self._names, self._call, self._timeout = fleet, names, call, timeout
        self._observer, self._confirm, self._owns, self._clock = observer, confirm, owns, clock
        self._counts: dict[str, HookCount] = {}
        self._answered_at = clock()
        self._new: set[str] = set()
        """Nodes that have not been in the answers for long enough to be believed."""
        self._guessed: set[str] = set()
        """With no observer, the nodes that have never been told a count."""

    async def open(self, on_change: Callable[[], None]) -> str:
        return self._call.name

    async def take_over(self, note: Note) -> None:
        self._new, self._guessed = set(), set()
        self._counts = {name: self._count(name, each) for name, each in note.items()}

    def _count(self, name: str, note: NodeNote) -> HookCount:
        count = HookCount(name, note, self._clock(), self._confirm)
        if not self._observer:
            count.resend_at = self._clock()
        return count

    def note(self, steps: Sequence[ScaleStep]) -> Note:
        now, seconds = self._clock(), self._timeout + self._confirm
        calls = {step.workload.node: step for step in steps}
        return {
            count.name: count.note(calls.get(node), now, seconds)
            for node, count in self._counts.items()
            if node not in self._new
        }

    async def observe(self, goal: PlacementGoal) -> Observation:
        listed = _by_node(self._names, goal, "--node")
        after_gap = is_gap(self._clock() - self._answered_at, self._confirm)
        pool, answer = await self._ask(self._observer, goal) if self._observer else (None, {})
        # The aliases may have changed since the last round.
        self._counts = {goal.node_named(each.name): each for each in self._counts.values()}
        if listed:
            self._counts = {node: each for node, each in self._counts.items() if node in listed}
            answer = {node: each for node, each in answer.items() if node in listed}
        if self._observer:
            self._take_answer(answer, after_gap)
        else:
            self._guessed |= listed.keys() - self._counts.keys()
            for node in self._guessed & listed.keys():
                placed = goal.servers_for(node)
                self._counts[node] = self._count(node, NodeNote(placed, placed))
        for node, count in self._counts.items():
            count.name = listed.get(node) or (answer[node][0] if node in answer else count.name)
        now, counts = self._clock(), self._counts
        waits = bool(self._new) or any(each.is_confirming for each in counts.values())
        return Observation(
            [count.workload(node, now) for node, count in counts.items() if node not in self._new],
            measured=bool(self._observer),
            warnings=self._warnings(listed),
            drift_window=HOOK_DRIFT_WINDOW_S,
            pool=pool,
            confirming=bool(self._observer) and waits,
        )

    async def _ask(
        self, observer: HookCall, goal: PlacementGoal
    ) -> tuple[int | None, dict[str, tuple[str, NodeCount]]]:
        """The pool, and each node's name in the answer with its count."""
        answer = await observer({"fleet": self._fleet}, None, OBSERVE_TIMEOUT_S)
        pool, counts = read_report(answer, observer)
        if self._owns and pool is not None:
            raise SetupProblem(
                "--observe reports one pool, but there are several fleets."
                " Put {fleet} in it, and answer for that fleet."
            )
        names = [name for name in counts if not self._owns or self._owns(goal.node_named(name))]
        by_node = _by_node(names, goal, "--observe")
        return pool, {node: (name, counts[name]) for node, name in by_node.items()}

    def _take_answer(self, answer: Mapping[str, tuple[str, NodeCount]], after_gap: bool) -> None:
        now, is_first = self._clock(), not self._counts
        self._answered_at = now
        for node, (name, count) in answer.items():
            if node not in self._counts:
                self._counts[node] = self._count(name, NodeNote(count.servers, count.servers))
                if count.servers and not is_first:
                    self._new.add(node)
        for node, each in list(self._counts.items()):
            each.see(answer[node][1] if node in answer else None, now, after_gap)
            if not each.is_left_out:
                if each.answered_for(now) >= self._confirm:
                    self._new.discard(node)
                continue
            patience = self._timeout + self._confirm if each.occupied else self._confirm
            if node in self._new or (not each.requested and each.answered_for(now) >= patience):
                del self._counts[node]
        self._new &= self._counts.keys()

    def _warnings(self, listed: Mapping[str, str]) -> list[str]:
        warnings = [
            f"--observe does not report the node {name!r}, so it gets no servers. Report it as 0."
            for node, name in listed.items()
            if node not in self._counts
        ]
        warnings += [
            f"--observe leaves out the node {each.name!r}, so it is not scaled, and its"
            f" {each.occupied} servers stay taken. If it is gone, report it as 0."
            for each in self._counts.values()
            if each.is_left_out
        ]
        if not listed and not self._counts:
            warnings.append("--observe reports no node. Report an empty one as 0.")
        return warnings

    async def scale(self, step: ScaleStep) -> None:
        if (count := self._counts.get(step.workload.node)) is None:
            raise WorkloadChanged
        values: Placeholders = {"fleet": self._fleet, "node": count.name, "servers": step.servers}
        self._guessed.discard(step.workload.node)
        count.call_started()
        try:
            await self._call(values, json.dumps(values).encode() + b"\n", self._timeout)
        except CallNotMade:
            raise
        except CallFailed as failure:
            acts_for = self._timeout if isinstance(failure, CallUnanswered) else 0.0
            count.call_failed(step, self._clock(), acts_for + self._confirm)
            raise
        finally:
            count.call_ended()
        now = self._clock()
        count.call_succeeded(step, now, now + self._timeout if self._observer else None)

    async def check_scale(self, step: ScaleStep) -> None:
        """Does nothing, since a hook cannot be called without effect."""

    async def close(self) -> None:
        """Nothing stays open between calls."""


def _by_node(names: Sequence[str], goal: PlacementGoal, source: str) -> dict[str, str]:
    """For each node, which of its names the hook uses."""
    by_node: dict[str, str] = {}
    for name in names:
        if (other := by_node.setdefault(goal.node_named(name), name)) != name:
            raise SetupProblem(
                f"{source} gives both {other!r} and {name!r}, which are names of the node"
                f" {goal.node_named(name)!r}. Give it under one name."
            )
    return by_node
