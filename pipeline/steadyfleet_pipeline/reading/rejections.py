"""Why records are rejected, and the summary of rejections for the user."""

from collections import Counter
from dataclasses import replace

from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.output.summary import left_out_text
from steadyfleet_pipeline.output.text import counted, plain
from steadyfleet_pipeline.reading.batch import Batch, Note, Rejection

MAX_SHOWN = 60
MAX_NOTES = 50
SHOW_CONTENT = "--show-content quotes it."


class Unusable(Exception):
    """A record, or a value in it, that cannot become a request. docs/input.md has the reasons.

    Any text in a record may be a prompt or a key. So `detail` never quotes the `value`.
    """

    def __init__(self, reason: str, detail: str, value: object = None) -> None:
        super().__init__(reason, detail)
        self.reason, self.detail = reason, detail
        self._content = "" if value is None or isinstance(value, dict | list) else quoted(value)

    def message(self, show_content: bool) -> str:
        if not self._content:
            return self.detail
        return f"{self.detail} {f'It is {self._content}.' if show_content else SHOW_CONTENT}"


def described(value: object) -> str:
    """The kind and length of a record's value, for a message that must not quote it."""
    if isinstance(value, str | bytes):
        return f"a text of {counted(len(value), 'character')}"
    kinds = {dict: "an object", list: "a list", bool: "true or false", type(None): "null"}
    return kinds.get(type(value), "a number")


def quoted(value: object) -> str:
    """A name that the user gave, or a number: cut short, and with control characters escaped."""
    if isinstance(value, int) and value.bit_length() > 128:
        return "a huge number"
    if isinstance(value, str | bytes) and len(value) > MAX_SHOWN:
        return f"{value[:MAX_SHOWN]!r}..."
    return repr(value)


class Rejections:
    """Counts by reason, each with its first example. Memory does not grow with the input."""

    def __init__(self, unit: str = "line") -> None:
        self.counts: dict[str, int] = {}
        self.accepted = 0
        self.skipped = 0
        self.left_out = Counter[str]()
        self._unit = unit
        self._first: dict[str, tuple[str, Rejection]] = {}
        self._notes: dict[str, tuple[str, Note]] = {}

    @property
    def total(self) -> int:
        return sum(self.counts.values())

    @property
    def passed_over(self) -> int:
        """The records that could be read, but that a filter left out or that were no demand."""
        return self.skipped + self.left_out.total()

    def add(self, batch: Batch, where: str = "") -> None:
        where = where or batch.source
        self.accepted += len(batch)
        self.skipped += batch.skipped
        self.left_out.update(event.reason for event in batch.left_out)
        for rejection in batch.rejections:
            self.counts[rejection.reason] = self.counts.get(rejection.reason, 0) + 1
            self._first.setdefault(rejection.reason, (where, rejection))
        for note in batch.notes:
            if note.text in self._notes:
                place, first = self._notes[note.text]
                self._notes[note.text] = place, replace(first, count=first.count + note.count)
            elif len(self._notes) < MAX_NOTES:
                self._notes[note.text] = where, note

    def lines(self) -> list[str]:
        """A line for each reason, the commonest first, and then one for each note."""
        lines = []
        for reason, count in sorted(self.counts.items(), key=lambda item: -item[1]):
            where, first = self._first[reason]
            place = self._place(where, first.origin, count)
            lines.append(f"{count:,} rejected as {reason}, {place}: {first.detail}")
        if self.skipped:
            lines.append(f"{counted(self.skipped, 'record')} left out by a filter.")
        for where, note in self._notes.values():
            if note.origin is None:
                lines.append(f"{where}: {note.text}" if where else note.text)
            else:
                place = self._place(where, note.origin, note.count)
                lines.append(f"{counted(note.count, 'record')}, {place}: {note.text}")
            lines[-1] = f"Warning: {lines[-1]}" if note.warning else lines[-1]
        return [plain(line) for line in lines]

    def require_usable(self, what: str) -> None:
        """Fail, with the reasons, if not one request was read."""
        if not self.accepted:
            lines = [f"{plain(what)} holds no usable request.", *self.lines()]
            if self.left_out:
                lines.append(f"Left out as no demand: {left_out_text(self.left_out)}.")
            if self.left_out["not_inference"]:
                lines.append("To count spans that are no call of a model, give --node-field.")
            raise Failure("\n  ".join(lines))

    def _place(self, where: str, origin: int, count: int) -> str:
        words = ["first at" if count > 1 else "at", where, self._unit, str(origin)]
        return " ".join(filter(None, words))
