"""Scores in words."""

from collections.abc import Sequence

from steadyfleet.compare import Score
from steadyfleet_pipeline.output.text import figure, plain

HINDSIGHT = ("best-fixed", "clairvoyant")
"""Yardsticks that nobody can run, since they know what is coming."""
MEANINGS = {
    "steadyfleet": "moves only when the bound fails",
    "never-move": "keeps steadyfleet's placement from the end of the warm-up",
    "best-fixed": "the best single placement, chosen in hindsight",
    "periodic": "goes to the optimum on a schedule, with steadyfleet's forecast",
    "dead-band": "makes each move that gains enough, with steadyfleet's forecast",
    "hpa": "Kubernetes' autoscaler, fitted into the pool",
    "kpa": "Knative's autoscaler, fitted into the pool",
    "clairvoyant": "knows each interval in advance",
    "recorded": "your own replica counts",
}
_SAME = 1e-6
"""Shares that are nearer than this are a tie."""


def kind(name: str) -> str:
    return name.partition(":")[0]


def percent(share: float) -> str:
    """A share that reads as 0 only when it is."""
    if share < 0.0001:
        return "<0.01%" if share > 1e-12 else "0%"
    return f"{share:.{2 if share < 0.01 else 1}%}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def beats(one: Score, other: Score) -> bool:
    """Whether `one` is better on moves or on unserved, and worse on neither."""
    margin = other.unserved - one.unserved
    # never-move is not charged for filling the pool, so its fewer moves alone are no win.
    calmer = one.moves < other.moves and one.name != "never-move"
    return one.moves <= other.moves and margin > (-_SAME if calmer else _SAME)


def verdict(scores: Sequence[Score]) -> list[str]:
    """A sentence on how steadyfleet did, and then one for each way in which a rival won."""
    ours, *others = scores
    named = {score.name: score for score in others}
    against = f"{percent(named['never-move'].unserved)} for never moving"
    if recorded := named.get("recorded"):
        moves = counted(recorded.moves, "move")
        against = f"{percent(recorded.unserved)} with {moves} as recorded, and {against}"
    elif hpa := next((score for score in others if kind(score.name) == "hpa"), None):
        moves = counted(hpa.moves, "move")
        against = f"{percent(hpa.unserved)} with {moves} for {hpa.name}, and {against}"
    sentences = [
        f"steadyfleet would have left {percent(ours.unserved)} of requests unserved with"
        f" {counted(ours.moves, 'move')}, against {against}."
    ]
    rivals = [score for score in others if score.name not in HINDSIGHT]
    if winners := [score.name for score in rivals if beats(score, ours)]:
        sentences.append(f"Better on both moves and unserved: {', '.join(winners)}.")
    closer = [s for s in rivals if s.unserved < ours.unserved - _SAME and s.name not in winners]
    if closer:
        listed = ", ".join(
            f"{s.name} ({percent(s.unserved)}, {counted(s.moves, 'move')})" for s in closer
        )
        sentences.append(f"Less unserved, for more moves: {listed}.")
    if named["best-fixed"].unserved < ours.unserved - _SAME:
        sentences.append(
            "One fixed placement, had it been known in advance, would have left only"
            f" {percent(named['best-fixed'].unserved)}."
        )
    return [plain(sentence) for sentence in sentences]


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


def score_cells(score: Score) -> list[str]:
    gap = figure(round(score.worst_gap, 6))
    return [f"{score.moves:,}", percent(score.unserved), f"{score.starved:,}", gap]


def score_table(scores: Sequence[Score]) -> list[str]:
    rows = [["Policy", "Moves", "Unserved", "Starved", "Worst gap"]]
    rows += [[s.name + " *" * (s.name in HINDSIGHT), *score_cells(s)] for s in scores]
    return [*table(rows), "  * knows the future"]
