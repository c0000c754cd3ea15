"""What the demo shows: one frame for a terminal, or plain lines for anything else.

All of it comes from the fleet's summary and moves, but for the captions and the true capacities.
"""

import math
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any

from rich.console import Console, ConsoleOptions, RenderableType, RenderResult
from rich.rule import Rule
from rich.table import Table
from rich.text import Text

from steadyfleet_pipeline.demo.scenario import MODELS, phase_at
from steadyfleet_pipeline.output.replicas import CAUSES, troubled_nodes
from steadyfleet_pipeline.output.text import plain

JsonObject = Mapping[str, Any]

MAX_WIDTH = 120
SHOWN_MOVES = 8
_BLOCKS = " ▁▂▃▄▅▆▇█"
_FIXED_LINES = 9 + len(MODELS)
_COLOURS = dict(zip(MODELS, (f"color({n})" for n in (35, 172, 69, 37, 135, 220)), strict=True))
_COLUMNS = {"waiting": 7, "failed": 6, "start": 5, "capacity": 8, "": 9, "true": 5}
"""The titles and widths of the figures beside each model's replicas."""
_NAME_WIDTH, _REPLICAS_WIDTH = 6, 16
_FULL_QUEUE = 300
"""So many waiting requests fill a bar of the queue's chart."""


def _time(record: JsonObject) -> datetime:
    return datetime.fromisoformat(record["time"])


def _caption(summary: JsonObject) -> str:
    return phase_at(int(_time(summary).timestamp()) * 1000).caption


def _gap(record: JsonObject) -> float:
    """How far S has gone from S* (0) towards the threshold (1)."""
    room = record["threshold"] - record["optimal_cost"]
    return float((record["service_cost"] - record["optimal_cost"]) / room) if room else 0.0


def _observed(summary: JsonObject) -> Iterator[tuple[str, JsonObject]]:
    return ((node, summary["observed"][node]) for node in MODELS if node in summary["observed"])


class PlainLines:
    """Each new caption and move, and the state once in a simulated minute."""

    def __init__(self) -> None:
        self._caption, self._minute, self._seq = "", "", 0

    def after(self, summary: JsonObject, moves: Sequence[JsonObject]) -> Iterator[str]:
        minute = f"{_time(summary):%H:%M}"
        if (caption := _caption(summary)) != self._caption:
            yield f"{minute}  {caption}"
        for move in moves:
            if move["seq"] > self._seq:
                yield plain(f"{_time(move):%H:%M}  move {move['seq']}: {move['explanation']}")
        if minute != self._minute:
            yield (
                f"{minute}  requests={summary['requests']} moves={summary['moves']}"
                f"  S={summary['service_cost']:.0f} S*={summary['optimal_cost']:.0f}"
                f" threshold={summary['threshold']:.0f}"
            )
            for node, seen in _observed(summary):
                yield (
                    f"  {node:<7}ready={seen['ready']}/{summary['placement'].get(node, 0)}"
                    f" waiting={seen['waiting']} failed={seen['failed']}"
                    f" capacity={seen['capacity'] or 0:.0f} ({seen['capacity_source']})"
                )
        self._caption, self._minute, self._seq = caption, minute, summary["moves"]


class LiveView:
    """The live view. Pass each summary to `update`, and let rich draw this object."""

    def __init__(self, footer: str) -> None:
        self._footer = footer
        self._summary: JsonObject = {}
        self._moves: Sequence[JsonObject] = ()
        self._gaps: deque[tuple[float, bool]] = deque(maxlen=MAX_WIDTH)
        self._queues = {node: deque[tuple[str, str]](maxlen=MAX_WIDTH) for node in MODELS}
        """Each model's bars and their colours. A bar is red if requests failed."""

    def update(self, summary: JsonObject, moves: Sequence[JsonObject]) -> None:
        before = self._summary or summary
        self._gaps.append((_gap(summary), summary["moves"] > before["moves"]))
        for node, seen in _observed(summary):
            has_failed = seen["failed"] > before["observed"].get(node, seen)["failed"]
            height = min(math.ceil(8 * math.sqrt(seen["waiting"] / _FULL_QUEUE)), 8)
            self._queues[node].append((_BLOCKS[height], "red" if has_failed else "yellow"))
        self._summary, self._moves = summary, moves

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        width = min(options.max_width, MAX_WIDTH)
        spare = max(console.height - _FIXED_LINES - 1, 2)  # for the chart and the moves
        chart_height = min(max(spare // 4, 1), 4)
        frame = Table.grid()
        frame.add_column(width=width, no_wrap=True, overflow="crop")
        parts: tuple[RenderableType, ...] = (
            self._title(),
            _heading(_caption(self._summary)),
            self._models(width),
            self._verdict(),
            _heading("Cost S (100 is one GPU too few). At the threshold, replicas move"),
            *self._chart(width, chart_height),
            _heading("Latest moves"),
            *self._latest(console, width, min(spare - chart_height, 2 * SHOWN_MOVES)),
            Text(self._footer, "dim"),
        )
        for part in parts:
            frame.add_row(part)
        yield frame

    def _title(self) -> Text:
        summary = self._summary
        return Text.assemble(
            ("steadyfleet", "bold"),
            "  ",
            (f" {_time(summary):%H:%M:%S} ", "bold reverse"),
            f"  {summary['servers']} simulated GPUs · {summary['requests']:,} requests"
            f" · {summary['moves']:,} moves",
        )

    def _models(self, width: int) -> Table:
        summary = self._summary
        taken = _NAME_WIDTH + _REPLICAS_WIDTH + sum(_COLUMNS.values()) + len(_COLUMNS) + 2
        span = max(width - taken, 1)
        table = Table(box=None, pad_edge=False, padding=(0, 1, 0, 0), header_style="dim")
        table.add_column("model", no_wrap=True, width=_NAME_WIDTH)
        table.add_column("■ ready □ starts", no_wrap=True, width=_REPLICAS_WIDTH, overflow="crop")
        table.add_column("queue", no_wrap=True, width=span, justify="right")
        for title, cells in _COLUMNS.items():
            table.add_column(title, no_wrap=True, width=cells, justify="right" if title else "left")
        for node, seen in _observed(summary):
            servers, size = summary["placement"].get(node, 0), summary["sizes"].get(node, 1)
            ready, is_measured = min(seen["ready"], servers), seen["capacity_source"] == "measured"
            replicas = Text.assemble((f"{size} GPU ", "dim"), ("■" * ready, _COLOURS[node]))
            replicas.append("□" * (servers - ready), "bold")
            table.add_row(
                Text(node, _COLOURS[node]),
                replicas,
                Text.assemble(*list(self._queues[node])[-span:]),
                Text(f"{seen['waiting']:,}", "bold yellow" if seen["waiting"] else "dim"),
                Text(f"{seen['failed']:,}", "red" if seen["failed"] else "dim"),
                f"{seen['start_time']:.0f} s" if seen["start_time_learned"] else "?",
                Text(f"{seen['capacity'] or 0:,.0f}", "bold green" if is_measured else ""),
                Text(seen["capacity_source"], "green" if is_measured else "dim"),
                Text(f"{MODELS[node].capacity:,}", "dim"),
            )
        return table

    def _verdict(self) -> Text:
        troubles = [
            f"{', '.join(nodes)}: {CAUSES[cause]}"
            for cause, nodes in troubled_nodes(self._summary).items()
        ]
        if not troubles:
            return Text("No request waits or fails. Capacities are tokens a second.", "green")
        return Text(plain(f"Requests wait or fail. {'; '.join(troubles)}."), "bold red")

    def _chart(self, width: int, height: int) -> list[Text]:
        """A bar chart of S over time, with S* as the baseline and the threshold at the top."""
        summary, span = self._summary, max(width - 16, 1)
        gaps = list(self._gaps)[-span:]
        lines = [Text(f"threshold {summary['threshold']:>5.0f} {'╌' * span}", "red")]
        for row in reversed(range(height)):
            label = f"S         {summary['service_cost']:>5.0f} " if row == height // 2 else ""
            line = Text.assemble((label.ljust(16), "bold"), " " * (span - len(gaps)))
            for gap, _ in gaps:
                eighths = min(max(int(8 * (gap * height - row)), int(row == 0)), 8)
                line.append(_BLOCKS[eighths], "yellow" if gap > 0.75 else "green")
            lines.append(line)
        marks = "".join("┴" if moved else "─" for _, moved in gaps).rjust(span, "─")
        return [*lines, Text(f"best, S*  {summary['optimal_cost']:>5.0f} {marks}", "cyan")]

    def _latest(self, console: Console, width: int, height: int) -> list[Text]:
        """The newest moves that fit, each on as many lines as it needs."""
        lines: list[Text] = []
        for move in reversed(self._moves[-SHOWN_MOVES:]):
            words = Text(plain(move["explanation"]))
            for node, colour in _COLOURS.items():
                words.highlight_regex(rf"\b{node}\b", colour)
            wrapped = words.wrap(console, max(width - 6, 1))
            if len(lines) + len(wrapped) > height:
                break
            for index, line in enumerate(wrapped):
                when = "" if index else f"{_time(move):%H:%M}"
                lines.append(Text.assemble((when.ljust(6), "dim"), line))
        return lines + [Text()] * (height - len(lines))


def _heading(words: str) -> Rule:
    return Rule(Text(words, "bold"), align="left", style="dim")
