"""Chooses the rows of the report's tables, and the nodes that get a chart."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from steadyfleet.internal import ComparisonResults, Floats, NodeScores
from steadyfleet_pipeline.report.data import ReportData
from steadyfleet_pipeline.report.verdict import HINDSIGHT, best_rival

MAX_ROWS = 15
MAX_ROWS_BY_POLICY = 24
MAX_POLICIES_SHOWN = 16
MAX_WORST = 10
MAX_CHARTED_NODES = 2500
NEIGHBOURING_INTERVALS = 10
"""Of a node's intervals that are no further apart than this, only the worst is listed."""


@dataclass(frozen=True, slots=True)
class NodesByPolicy:
    policies: list[str]
    nodes: list[int]
    """From the busiest down."""
    lost_shares: Floats
    """With a row for each of `policies`, and a column for every node."""
    active: int
    """How many nodes had requests, whether or not they are shown."""


class WorstPeriod(NamedTuple):
    """One node in one interval."""

    node: int
    start: int
    work: float
    can_serve: float
    lost: float


class Tables:
    """Nodes are given by their index in the fleet's `names`."""

    def __init__(self, data: ReportData) -> None:
        results, by_demand = data.results, (-data.demand).argsort(kind="stable")
        self.busiest: list[int] = by_demand[:MAX_ROWS].tolist()
        self.starved = _starved(results) if results else []
        self.by_policy = _by_policy(results, self.starved) if results else None
        self.worst = _worst_periods(data)
        lost = results.ours.lost if results else np.zeros(len(by_demand))
        ranked: list[int] = by_demand[(-lost[by_demand]).argsort(kind="stable")].tolist()
        listed = {*self.busiest, *self.starved[:MAX_ROWS], *(each.node for each in self.worst)}
        listed.update(self.by_policy.nodes if self.by_policy else ())
        others = [node for node in ranked if node not in listed][: MAX_CHARTED_NODES - len(listed)]
        kept = listed.union(others)
        self.charted = {node: at for at, node in enumerate(n for n in ranked if n in kept)}
        """The number of each node's chart. Those that lost most come first, then the busiest."""


def shown_policies(results: ComparisonResults) -> list[str]:
    """steadyfleet, the best rival, and then the other policies, as far as there is room."""
    names = [score.name for score in results.scores]
    first = [names[0], best_rival(results.scores).name]
    ordered = dict.fromkeys([*first, *sorted(names, key=lambda name: name in HINDSIGHT)])
    return list(ordered)[:MAX_POLICIES_SHOWN]


def shares(work: Floats, nodes: NodeScores) -> Floats:
    """The work as a share of the arrivals. Where all weights are 0, it is 1 if the node starved."""
    weighed = nodes.arrivals > 0
    return np.where(weighed, work / np.where(weighed, nodes.arrivals, 1), nodes.starved)


def _starved(results: ComparisonResults) -> list[int]:
    """The nodes that lost most of their work under steadyfleet, from the largest loss down."""
    nodes: list[int] = results.ours.lost_most.nonzero()[0].tolist()
    return sorted(nodes, key=lambda node: -results.ours.lost[node])


def _by_policy(results: ComparisonResults, starved: list[int]) -> NodesByPolicy:
    """The busiest nodes, some that steadyfleet starved, and those at which a policy lost most."""
    policies, arrivals = shown_policies(results), results.ours.arrivals
    lost = np.array([shares(results.nodes[p].lost, results.nodes[p]) for p in policies])
    active = ((arrivals > 0) | lost.any(axis=0)).nonzero()[0]
    busiest = active[(-arrivals[active]).argsort(kind="stable")]
    worst = busiest[(-(lost * arrivals)[:, busiest].max(axis=0)).argsort(kind="stable")]
    third = MAX_ROWS_BY_POLICY // 3
    wanted = (*busiest[:third], *starved[:third], *worst[:MAX_ROWS_BY_POLICY])
    shown = list(dict.fromkeys(map(int, wanted)))[:MAX_ROWS_BY_POLICY]
    shown.sort(key=lambda node: -arrivals[node])
    return NodesByPolicy(policies, shown, lost, len(active))


def _worst_periods(data: ReportData) -> list[WorstPeriod]:
    """They are taken from the charts' points, so each of them is in its node's chart."""
    if not (data.results and data.history):
        return []
    nodes, starts, (_, work, can_serve, lost) = data.history.work.points()
    left, worst = lost * (starts >= data.results.start), list[WorstPeriod]()
    while len(worst) < MAX_WORST and left.any():
        at = int(left.argmax())
        worst.append(WorstPeriod(*(row.item(at) for row in (nodes, starts, work, can_serve, lost))))
        near = abs(starts - starts[at]) <= NEIGHBOURING_INTERVALS * data.rule.interval_ms
        left[near & (nodes == nodes[at])] = 0
    return worst
