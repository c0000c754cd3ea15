"""Compares the sizes and annotations of the workloads with what the fleet has made of them."""

from collections.abc import Mapping

from steadyfleet_pipeline.apply.targets.base import Observation, quoted
from steadyfleet_pipeline.apply.workloads import PlacementGoal
from steadyfleet_pipeline.live.records import WorkloadSettings

MAX_CHANGES_SHOWN = 100


def changes(goal: PlacementGoal, settings: Mapping[str, WorkloadSettings]) -> list[str]:
    """For people: the nodes whose workloads say something else than the fleet was last told."""

    def shown(each: WorkloadSettings) -> str:
        given = {"size": each.size, **each.annotations}
        return quoted(", ".join(f"{key} = {value}" for key, value in given.items() if value))

    return [
        f"the workload of {node} sets {shown(each) or 'nothing'}."
        for node, each in settings.items()
        if each != goal.workloads.reported.get(node, WorkloadSettings())
    ][:MAX_CHANGES_SHOWN]


def problems(goal: PlacementGoal, observation: Observation) -> list[tuple[str, str]]:
    """What has no effect and why, each with the name of its workload."""
    is_current = observation.settings == goal.workloads.reported
    return [
        (each.name, problem)
        for each in observation.workloads
        for by_node in (observation.problems, goal.workloads.refused if is_current else {})
        for problem in by_node.get(each.node, ())
    ]


def wrong_size(goal: PlacementGoal, observation: Observation) -> str:
    """Why nothing can be scaled, if the fleet has not taken the size of some replicas."""
    for each in observation.workloads:
        size = (observation.settings or {}).get(each.node, WorkloadSettings()).size
        if size not in (None, goal.size_of(each.node)):
            why = goal.workloads.refused.get(each.node, ["it has not been told yet."])
            return (
                f"a replica of {each.name} takes {size} GPUs, but the fleet plans with"
                f" {goal.size_of(each.node)}: {' '.join(why)}"
            )
    return ""
