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


def gap(score: Score) -> str:
    """The worst gap, without the digits that only rounding errors reach."""
    return figure(round(score.worst_gap, 4))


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


def _what_starts(score: Score) -> str:
    return "replica" if score.units_started is None else "GPU"


def _started(score: Score) -> str:
    return counted(churn(score), _what_starts(score))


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
        price = f" but started more {_what_starts(ours)}s"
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


def _other_rivals(scores: Sequence[Score]) -> list[str]:
    """Each rival that did better, and else how those did that started no more than steadyfleet."""
    ours, (best, *others) = scores[0], sorted(_rivals(scores), key=_standing)
    thrifty = [score for score in others if churn(score) <= churn(ours)]
    winners = [score for score in thrifty if _standing(score) < _standing(ours)]
    dearer = [s for s in others if churn(s) > churn(ours) and _standing(s) < _standing(ours)]
    sentences = []
    if winners:
        also = " also" * (churn(best) <= churn(ours))
        sentences.append(f"steadyfleet was{also} beaten by {_with_figures(winners)}.")
    elif thrifty and churn(best) > churn(ours):
        sentences.append(
            f"Of the rivals that started no more {_what_starts(ours)}s than steadyfleet, the best"
            f" was {_with_figures(thrifty[:1])}."
        )
    if dearer:
        sentences.append(
            f"{_with_figures(dearer)} served more than steadyfleet too, but started more"
            f" {_what_starts(ours)}s."
        )
    return sentences


def _with_figures(scores: Sequence[Score]) -> str:
    *first, last = (f"{s.name} ({percent(lost_share(s))}, {_started(s)})" for s in scores)
    return f"{', '.join(first)} and {last}" if first else last


def verdict(
    scores: Sequence[Score],
    unit: str = "requests",
    starved: Sequence[str] = (),
    starved_by_rival: int = 0,
) -> list[str]:
    """The headline, which nodes starved, and how the other policies did.

    With a deadline, a node starved if it missed most of its work.
    """
    ours, best = scores[0], best_rival(scores)
    named = {score.name: score for score in scores}
    sentences = [headline(scores, unit)]
    if recorded := named.get(RECORDED):
        sentences.append(
            f"What you really ran ({RECORDED}) {_outcome(recorded, unit)}, and started"
            f" {_started(recorded)}."
        )
    how = "went unserved" if ours.missed is None else "missed the deadline"
    if starved:
        more = len(starved) - MAX_NAMED_NODES
        names = ", ".join(map(short_name, starved[:MAX_NAMED_NODES]))
        sentences.append(
            f"steadyfleet starved {counted(len(starved), 'model')}, where most of the work {how}:"
            f" {names}{f' and {more:,} more' * (more > 0)}. {best.name} starved"
            f" {f'{starved_by_rival:,}' if starved_by_rival else 'none'}."
        )
    elif starved_by_rival:
        sentences.append(
            f"{best.name} starved {counted(starved_by_rival, 'model')}, where most of the work"
            f" {how}. steadyfleet starved none."
        )
    sentences += _other_rivals(scores)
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
    by_rival = int(results.nodes[best_rival(results.scores).name].lost_most.sum())
    return verdict(results.scores, unit, [results.names[node] for node in starved], by_rival)


def price(results: ComparisonResults, rule: Rule) -> str:
    """What the headline's starts take from the pool."""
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
    moves = ["Replicas started"] + ["GPUs started"] * (scores[0].units_started is not None)
    rows = [["Policy", *moves, *(losses if queued else ["Unserved", "Starved"]), "Worst gap"]]
    for score in scores:
        cells = [percent(score.unserved), f"{score.starved:,}"]
        if queued:
            wait, nodes = seconds(score.mean_wait or 0), f"{score.missed_nodes:,}"
            cells = [percent(lost_share(score)), wait, nodes, cells[0]]
        name = score.name + " *" * (score.name in HINDSIGHT)
        counts = [f"{count:,}" for count in (score.moves, churn(score))[: len(moves)]]
        rows.append([name, *counts, *cells, gap(score)])
    return [*table(rows), "  * knows the future"]
