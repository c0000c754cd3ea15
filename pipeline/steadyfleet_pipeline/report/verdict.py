"""Scores as text: the verdict and the table of policies."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from steadyfleet.compare import Score
from steadyfleet.internal import HOUR, ComparisonResults, Rule, show_duration
from steadyfleet_pipeline.output.text import counted as counted
from steadyfleet_pipeline.output.text import figure, plain, short_name

HINDSIGHT = ("best-fixed", "clairvoyant")
"""Policies for reference, which nobody can run because they know the future."""
RECORDED = "recorded"
MAX_NAMED_NODES = 5
_SAME = 1e-6
"""Shares that are nearer than this are a tie."""


def percent(share: float) -> str:
    """A share as a percentage. Only a share of 0 is shown as 0%."""
    if share < 0.0001:
        return "<0.01%" if share > 1e-12 else "0%"
    return f"{share:.{2 if share < 0.01 else 1}%}"


def pool_size(rule: Rule) -> str:
    return counted(rule.servers, "unit" if rule.has_sizes else "server")


def seconds(time: float) -> str:
    """A wait, with a decimal place only if it is short."""
    return f"{time:,.{1 if time < 100 else 0}f} s"


def lost_share(score: Score) -> float:
    """The share by which a policy is judged: missed work with a deadline, and else unserved."""
    return score.unserved if score.missed is None else score.missed


def churn(score: Score) -> int:
    """What a policy's moves are judged by: the units that they start, if servers have sizes."""
    return score.moves if score.units_started is None else score.units_started


def beats(one: Score, other: Score) -> bool:
    """True if `one` is better on moves or on the share lost, and worse on neither."""
    margin = lost_share(other) - lost_share(one)
    # never-move is not charged for filling the pool, so its fewer moves alone are no win.
    fewer_moves = churn(one) < churn(other) and one.name != "never-move"
    return churn(one) <= churn(other) and margin > (-_SAME if fewer_moves else _SAME)


def best_rival(scores: Sequence[Score]) -> Score:
    """Of the policies that can be run, the one that lost least, and then that started least."""
    return min(_rivals(scores), key=_standing)


def _rivals(scores: Sequence[Score]) -> list[Score]:
    return [score for score in scores[1:] if score.name not in HINDSIGHT]


def _standing(score: Score) -> tuple[float, int]:
    """The lower, the better."""
    return _shown_loss(score), churn(score)


def _shown_loss(score: Score) -> float:
    """The lost share as the tables round it, so that no verdict rests on digits that they hide."""
    text = percent(lost_share(score))
    return 0.005 if text.startswith("<") else float(text.removesuffix("%"))


def _started(score: Score) -> str:
    return counted(churn(score), "replica" if score.units_started is None else "GPU")


def _outcome(score: Score, unit: str) -> str:
    share, work = percent(lost_share(score)), "the weight" if unit == "weight" else unit
    if score.missed is None:
        return f"left {share} of {work} unserved"
    return f"missed the deadline for {share} of {work}"


def headline(scores: Sequence[Score], unit: str) -> str:
    """Who won, steadyfleet or the best rival, and at what price. The winner's figures are first."""
    ours, rival = scores[0], best_rival(scores)
    first, second = sorted((ours, rival), key=_standing)
    price = ""
    if churn(first) > churn(second):
        verb = "served more than"
        price = f" but started more {'replicas' if ours.units_started is None else 'GPUs'}"
    elif _standing(first) == _standing(second):
        verb = "tied with"
    else:
        verb = "beat"
    who = f"{ours.name} {verb} the best rival, {rival.name}"
    if first is rival:
        who = f"The best rival, {rival.name}, {verb} {ours.name}"
    return (
        f"{who}{',' * bool(price)}{price}: it {_outcome(first, unit)} against"
        f" {percent(lost_share(second))}, and started {_started(first)} against {churn(second):,}."
    )


def verdict(
    scores: Sequence[Score], unit: str = "requests", starved: Sequence[str] = ()
) -> list[str]:
    """The headline, which nodes steadyfleet starved, and each other policy that did better.

    With a deadline, `starved` names the nodes that missed most of their work.
    """
    ours, best = scores[0], best_rival(scores)
    named = {score.name: score for score in scores}
    sentences = [headline(scores, unit)]
    if recorded := named.get(RECORDED):
        sentences.append(
            f"What you really ran ({RECORDED}) {_outcome(recorded, unit)}, and started"
            f" {_started(recorded)}."
        )
    if starved:
        how = "went unserved" if ours.missed is None else "missed the deadline"
        more = len(starved) - MAX_NAMED_NODES
        names = ", ".join(map(short_name, starved[:MAX_NAMED_NODES]))
        sentences.append(
            f"steadyfleet starved {counted(len(starved), 'model')}, where most of the work {how}:"
            f" {names}{f' and {more:,} more' * (more > 0)}."
        )
    ahead = [
        score
        for score in sorted(_rivals(scores), key=_standing)
        if score is not best and _standing(score) < _standing(ours)
    ]
    for title, started_more in (("Also beat", False), ("Also served more than", True)):
        if listed := [score for score in ahead if (churn(score) > churn(ours)) == started_more]:
            figures = (f"{s.name} ({percent(lost_share(s))}, {_started(s)})" for s in listed)
            sentences.append(f"{title} steadyfleet: {', '.join(figures)}.")
    if _shown_loss(fixed := named["best-fixed"]) < _shown_loss(ours):
        sentences.append(
            "One fixed placement, had it been known in advance, would have"
            f" {_outcome(fixed, unit)}."
        )
    sentences.append(
        f"The rivals{f' other than {RECORDED}' * bool(recorded)} are simulated, as is steadyfleet,"
        " on the same requests and the same pool."
    )
    return [plain(sentence) for sentence in sentences]


def verdict_of(results: ComparisonResults, unit: str) -> list[str]:
    ours = results.ours
    starved = sorted(ours.lost_most.nonzero()[0].tolist(), key=lambda node: -ours.arrivals[node])
    return verdict(results.scores, unit, [results.names[node] for node in starved])


def price(results: ComparisonResults, rule: Rule) -> str:
    """What the headline's starts take from the pool, and how many nodes each side starved."""
    ours, rival = results.scores[0], best_rival(results.scores)
    size = "as many GPUs as its model's size" if rule.has_sizes else "one GPU"
    text = f"The pool has {counted(rule.servers, 'GPU')}, and a replica takes {size}."
    times = {node.move_time_ms for node in rule.node_rules}
    # With a learned capacity, each node is scored with its own learned start time.
    if len(times) == 1 and not rule.has_auto_capacity and (time := times.pop()):
        own, other = (figure(float(f"{churn(s) * time / HOUR:.3g}")) for s in (ours, rival))
        text += (
            f" A start takes {show_duration(time)}, so steadyfleet's starts took {own} GPU-hours,"
            f" and those of {rival.name} took {other}."
        )
    starved = [int(results.nodes[score.name].lost_most.sum()) for score in (ours, rival)]
    if any(starved):
        text += f" Under {rival.name}, {counted(starved[1], 'model')} starved."
    return text


def table(rows: Sequence[Sequence[str]], left: int = 1) -> list[str]:
    """Lines with aligned columns: text in the first `left`, and numbers in the rest."""
    cells = [[plain(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    signs = ["<"] * left + [">"] * (len(widths) - left)
    layout = list(zip(signs, widths, strict=True))
    return [
        "".join(f"  {c:{sign}{w}}" for c, (sign, w) in zip(row, layout, strict=True)).rstrip()
        for row in cells
    ]


def score_record(score: Score) -> dict[str, Any]:
    """An entry of `policies` in JSON. The keys of the queue and of sizes may be left out."""
    return {key: value for key, value in dataclasses.asdict(score).items() if value is not None}


def score_table(scores: Sequence[Score]) -> list[str]:
    """The table of policies. With a deadline, nodes are counted by missed work and not unserved."""
    queued = scores[0].missed is not None
    losses = ["Missed", "Mean wait", "Nodes missing most", "Unserved"]
    moves = ["Moves"] if scores[0].units_started is None else ["Moves", "Units started"]
    rows = [["Policy", *moves, *(losses if queued else ["Unserved", "Starved"]), "Worst gap"]]
    for score in scores:
        cells = [percent(score.unserved), f"{score.starved:,}"]
        if queued:
            wait, nodes = seconds(score.mean_wait or 0), f"{score.missed_nodes:,}"
            cells = [percent(lost_share(score)), wait, nodes, cells[0]]
        name = score.name + " *" * (score.name in HINDSIGHT)
        counts = [f"{count:,}" for count in (score.moves, churn(score))[: len(moves)]]
        rows.append([name, *counts, *cells, figure(round(score.worst_gap, 6))])
    return [*table(rows), "  * knows the future"]
