"""What `tune` found, as text and as JSON."""

import dataclasses
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from steadyfleet import Settings
from steadyfleet._settings.units import DAY
from steadyfleet.compare import Score
from steadyfleet_pipeline.compare.tune.saved import found
from steadyfleet_pipeline.compare.tune.search import Goal
from steadyfleet_pipeline.compare.tune.trials import Outcome, Part
from steadyfleet_pipeline.compare.verdict import percent, score_table, table, verdict
from steadyfleet_pipeline.output.records import iso
from steadyfleet_pipeline.output.text import figure, plain


@dataclass(frozen=True, slots=True)
class Row:
    """One point of the trade-off."""

    settings: Mapping[str, Any]
    earlier: Outcome
    later: Outcome
    picked: bool
    given: bool


def missed(goal: Goal, outcome: Outcome, part: Part) -> list[str]:
    """Each limit that is not kept, in words that follow a subject."""
    faults = []
    if goal.moves_per_ms is not None and not goal.affords(outcome, part):
        budget = figure(float(goal.moves_per_ms * DAY))
        faults.append(f"makes {figure(_daily(outcome, part))} moves a day (limit: {budget})")
    for share, most, where in (
        (outcome.score.unserved, goal.unserved, ""),
        (outcome.worst_share, goal.node_unserved, f" at {outcome.worst_node!r}"),
    ):
        if most is not None and share > most + 1e-12:
            faults.append(f"leaves {percent(share)} unserved{where} (limit: {percent(most)})")
    return faults


def _daily(outcome: Outcome, part: Part) -> float:
    return outcome.score.moves * DAY / part.length


@dataclass(frozen=True, slots=True)
class Result:
    settings: Settings
    goal: Goal
    earlier: Part
    later: Part
    rows: Sequence[Row]
    policies: Sequence[Score]
    """On the later part, with the settings picked."""

    def record(self, path: str) -> dict[str, Any]:
        def scored(outcome: Outcome) -> dict[str, Any]:
            score = outcome.score
            shares = {"unserved": score.unserved, "node_unserved": outcome.worst_share}
            return {"moves": score.moves, **shares}

        return {
            "config": path,
            "settings": found(self.settings),
            "earlier": {"from": iso(self.earlier.start), "to": iso(self.earlier.end)}
            | scored(self._pick.earlier),
            "later": {"from": iso(self.later.start), "to": iso(self.later.end)}
            | scored(self._pick.later),
            "trade_off": [
                {
                    "settings": row.settings,
                    "earlier": scored(row.earlier),
                    "later": scored(row.later),
                }
                for row in self.rows
            ],
            "policies": [dataclasses.asdict(score) for score in self.policies],
        }

    def text(self, path: str) -> str:
        earlier, later, pick = self.earlier, self.later, self._pick
        head = ["Demand", "Alpha", "Beta", "Moves/day", "Unserved", "Moves/day", "Unserved", ""]
        rows = [["", "", "", "Earlier:", "", "Later:", "", ""], head]
        for row in self.rows:
            cells = [str(row.settings[name]) for name in ("demand", "alpha", "beta")]
            for outcome, part in ((row.earlier, earlier), (row.later, later)):
                cells += [figure(_daily(outcome, part)), percent(outcome.score.unserved)]
            rows.append([*cells, "<- picked" if row.picked else "(untuned)" * row.given])
        chosen = " ".join(f"--{name} {value}" for name, value in pick.settings.items())
        lines = [
            f"Picked on the earlier part, from {iso(earlier.start)} to {iso(earlier.end)}.",
            f"The later part, up to {iso(later.end)}, had no say.",
            "",
            f"Moves against unserved, with {self.settings.servers:,} servers",
            *table(rows),
            "",
            "Policies on the later part, each rival's setting picked in the same way",
            *score_table(self.policies),
            "",
            *verdict(self.policies),
            "",
            f"{'Smallest pool found' if self.goal.sizes_pool else 'Picked'}: {chosen}",
        ]
        if faults := missed(self.goal, pick.later, later):
            lines.append(plain(f"On the later part it {' and '.join(faults)}. Allow a margin."))
        run = f"steadyfleet run --config {shlex.quote(path)}"
        return "\n".join([*lines, plain(f"Wrote {path}. Use it with: {run}")])

    @property
    def _pick(self) -> Row:
        return next(row for row in self.rows if row.picked)
