"""Turning a field's distinct values into the names of nodes or fleets."""

import re
import unicodedata
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from steadyfleet.internal import MAX_NAME
from steadyfleet_pipeline.reading.rejections import Unusable, described
from steadyfleet_pipeline.reading.values.pattern import TimedPattern
from steadyfleet_pipeline.reading.values.text import as_text

MAX_REMEMBERED = 1 << 17

FILTERED = Unusable("", "")
"""Marks a record that a filter leaves out. It counts as skipped, not as rejected."""

CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


class NameReader:
    """Extracts, checks and filters names, and caches the name of each value."""

    ABSENT, REFUSED = -1, -2

    def __init__(
        self,
        reason: str,
        pattern: re.Pattern[str] | None = None,
        only: re.Pattern[str] | None = None,
        ignored: re.Pattern[str] | None = None,
        aliases: Mapping[str, str] | None = None,
    ) -> None:
        self._aliases = aliases or {}
        self._reason, self._only, self._ignored = reason, only, ignored
        self._pattern = TimedPattern(pattern, "node-pattern") if pattern else None
        self._known: dict[object, str] = {}

    def read(
        self, values: list[object]
    ) -> tuple[list[str], NDArray[np.int32] | None, dict[int, Unusable]]:
        """The distinct names, each value's index among them, and the errors by position.

        The indexes are None where value i is simply name i.
        """
        try:
            known = list(map(self._known.__getitem__, values))
            if known == values and len(set(known)) == len(known):
                return known, None, {}
        except (KeyError, TypeError):
            pass
        if self._pattern:
            self._pattern.start_batch()
        index: dict[str, int] = {}
        codes, errors = [], {}
        for position, value in enumerate(values):
            try:
                name = self._remembered(value) if type(value) is str else self._name(value)
                codes.append(index.setdefault(name, len(index)) if name else self.ABSENT)
            except Unusable as error:
                errors[position] = error.with_traceback(None)
                codes.append(self.REFUSED)
        return list(index), np.array(codes, np.int32), errors

    def _remembered(self, value: str) -> str:
        name = self._known.get(value) or self._name(value)
        if name and len(value) <= MAX_NAME:
            if len(self._known) >= MAX_REMEMBERED:
                self._known.clear()
            self._known[value] = name
        return name

    def _name(self, value: object) -> str:
        name = as_text(value)
        if name is None:
            raise Unusable(
                self._reason, f"{described(value)} is not a name. Name a field with text."
            )
        name = name and self.extracted(name)
        if len(name) <= 4 * MAX_NAME:  # Both spellings of an accent are one name.
            name = unicodedata.normalize("NFC", name)
        spellings = name, self._aliases.get(name, name)
        if name and (
            (self._only and not any(map(self._only.match, spellings)))
            or (self._ignored and any(map(self._ignored.match, spellings)))
        ):
            raise FILTERED.with_traceback(None)
        if len(name) > MAX_NAME:
            advice = " Cut it with --node-pattern." if self._reason == "bad_node" else ""
            raise Unusable(
                self._reason,
                f"the name has {len(name):,} characters, over {MAX_NAME:,}.{advice}",
                name,
            )
        if CONTROL.search(name):
            raise Unusable(self._reason, "the name holds a control character.", name)
        return name

    def extracted(self, text: str) -> str:
        """The pattern's first group that took part in the match, or all of the match."""
        if self._pattern is None:
            return text
        match = self._pattern.search(text)
        name = next(filter(None, match.groups() or [match[0]]), "").strip() if match else ""
        if not name:
            raise Unusable(
                "no_match",
                f"--node-pattern finds no name in {described(text)}."
                " Leave such records out with --where.",
                text,
            )
        return name
