"""Adding up what a finished run has counted."""

from dataclasses import replace

import numpy as np

from steadyfleet._arrays import Bools, Floats
from steadyfleet.compare._compiled.hindsight import BEST_FIXED
from steadyfleet.compare._compiled.pool import Pool
from steadyfleet.compare._compiled.run import NEVER_MOVE, OURS, Run
from steadyfleet.compare._compiled.scorer import Scorer, Waits
from steadyfleet.compare._own_policy import column, is_recorded
from steadyfleet.compare._results import ComparisonResults, NodeScores, Score, WaitSeries

_DESCRIPTIONS = {
    OURS: "steadyfleet, with the settings of this replay.",
    NEVER_MOVE: "Keeps steadyfleet's replicas from when the warm-up is over and the pool is full.",
    BEST_FIXED: "The one placement that leaves least unserved, chosen in hindsight.",
}
_RECORDED = {
    False: "The replicas that really ran. What they served is simulated, as for the others.",
    True: "The replicas that really ran. Their loss is the requests that failed in the log, and"
    " only their waits are simulated.",
}


def results_of(run: Run, pool: Pool, placement: dict[str, int]) -> ComparisonResults:
    references = [] if run.best_fixed is None else [run.never_move, run.best_fixed.finish()]
    scorers = {s.name: s for s in [run.ours, *references, *(rival.scorer for rival in run.rivals)]}
    descriptions = _DESCRIPTIONS | {rival.scorer.name: rival.description for rival in run.rivals}
    waits = {name: _series(s.waits, pool) for name, s in scorers.items() if pool.longest_deadline}
    recorded = next((rival.scorer for rival in run.rivals if is_recorded(rival)), None)
    has_failures = recorded is not None and any(node.failed for node in pool.nodes)
    if recorded is not None:
        descriptions[recorded.name] = _RECORDED[has_failures]
        for node in pool.nodes if has_failures else ():
            account = recorded.account(node)
            account.unserved = min(node.failed, node.arrivals)
            account.missed = account.unserved if node.deadline else 0.0
        if has_failures and waits:
            failed = _series(run.failures, pool).missed
            waits[recorded.name] = replace(waits[recorded.name], missed=failed)
    has_deadline = column(pool.nodes, "deadline") > 0
    nodes = {name: _node_scores(scorer, pool, has_deadline) for name, scorer in scorers.items()}
    return ComparisonResults(
        scores=[_score(s, pool, nodes[name], has_deadline) for name, s in scorers.items()],
        names=pool.names,
        has_deadline=has_deadline,
        nodes=nodes,
        waits=waits,
        peak_servers={rival.scorer.name: rival.scorer.peak() for rival in run.rivals},
        start=pool.scored_from,
        end=run.clock,
        best_fixed_resolution=0 if run.best_fixed is None else run.best_fixed.resolution,
        placement=placement,
        descriptions={name: descriptions[name] for name in scorers},
        has_real_failures=has_failures,
    )


def _is_most(part: Floats, whole: Floats) -> Bools:
    """True where the part is more than half of the whole."""
    return 2 * part > whole * (1 + 1e-9)


def _mean_seconds(waited: Floats, arrived: Floats) -> Floats:
    return waited / np.where(arrived > 0, arrived, 1.0) / 1000


def _node_scores(scorer: Scorer, pool: Pool, has_deadline: Bools) -> NodeScores:
    accounts = [scorer.account(node) for node in pool.nodes]
    arrivals, unserved = column(pool.nodes, "arrivals"), column(accounts, "unserved")
    starved = np.where(
        arrivals > 0,
        _is_most(unserved, arrivals),
        _is_most(column(accounts, "weightless_unserved"), column(pool.nodes, "weightless")),
    )
    not_held = column(accounts, "not_held") / (pool.scored_until - pool.scored_from)
    servers = np.maximum(column(accounts, "held") - not_held, 0.0)
    if not pool.longest_deadline:
        return NodeScores(arrivals, unserved, starved, unserved, starved, servers)
    missed, waits = column(accounts, "missed"), _mean_seconds(column(accounts, "waited"), arrivals)
    lost = np.where(has_deadline, missed, unserved)
    lost_most = np.where(arrivals > 0, _is_most(lost, arrivals), starved)
    return NodeScores(arrivals, unserved, starved, lost, lost_most, servers, missed, waits)


def _score(scorer: Scorer, pool: Pool, nodes: NodeScores, has_deadline: Bools) -> Score:
    unserved = min(1.0, float(nodes.unserved.sum() / nodes.arrivals.sum()))
    score = Score(scorer.name, scorer.moves, unserved, int(nodes.starved.sum()), scorer.worst_gap)
    if pool.has_sizes:
        score = replace(score, units_started=scorer.units_started)
    if nodes.missed is None or nodes.mean_wait is None:
        return score
    total = float(nodes.arrivals[has_deadline].sum()) or 1.0
    return replace(
        score,
        missed=min(1.0, float(nodes.missed.sum()) / total),
        missed_nodes=int(_is_most(nodes.missed, nodes.arrivals).sum()),
        mean_wait=float((nodes.mean_wait * nodes.arrivals).sum()) / total,
    )


def _series(waits: Waits, pool: Pool) -> WaitSeries:
    count = waits.bucket(pool.scored_until - 1 - pool.scored_from) + 1
    arrived, missed, waited = np.array(waits.sums).reshape(-1, 3)[:count].T
    starts = pool.scored_from + waits.width * np.arange(count)
    return WaitSeries(starts, arrived, missed, _mean_seconds(waited, arrived))
