"""Deciding how to read an ambiguous date or number: by a flag, or by the rest of its file."""

from dataclasses import dataclass, field


@dataclass(slots=True)
class FormatHint:
    """One choice of format, such as whether the day or the month comes first."""

    declared: str | None = None
    """The choice that a flag makes."""
    default: str | None = None
    """The choice until a value shows another."""
    learns: bool = False
    """True for a file. On a topic, a record must read the same whatever came before it."""
    seen: set[str] = field(default_factory=set)

    def observe(self, choice: str) -> None:
        """Remember that a value could be read only with this choice."""
        if self.learns:
            self.seen.add(choice)

    @property
    def choice(self) -> str | None:
        """How to read an ambiguous value, or None if the user must say."""
        if self.declared or not self.seen:
            return self.declared or self.default
        return next(iter(self.seen)) if len(self.seen) == 1 else None


@dataclass(slots=True)
class FormatHints:
    """All the choices that one source needs."""

    dates: FormatHint
    """`day-first` or `month-first`."""
    comma: FormatHint
    """The decimal mark, `comma` or `point`, for a number such as 1,234."""
    point: FormatHint
    """The decimal mark for a number such as 1.234."""

    def state(self) -> tuple[str | None, ...]:
        return self.dates.choice, self.comma.choice, self.point.choice

    def has_observations(self) -> bool:
        return bool(self.dates.seen or self.comma.seen)
