"""Running a user's regular expression under a time limit."""

import re
from typing import TYPE_CHECKING

from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.reading.rejections import Unusable, described

if TYPE_CHECKING:
    from regex import Match

MAX_MATCH_SECONDS = 0.2
"""The CPU time that a pattern may take on one value."""
MAX_SLOW_MATCHES = 10
"""With more values than this over the time limit in one batch, the pattern itself is refused."""
MAX_REMEMBERED = 1 << 17


class TimedPattern:
    """Rejects a value on which the pattern is too slow, and remembers that value."""

    def __init__(self, pattern: re.Pattern[str], flag: str) -> None:
        import regex  # Unlike `re`, it takes a time limit.

        self._pattern, self._flag = regex.compile(pattern.pattern), flag
        self._slow: set[int] = set()
        """The hashes of the values on which the pattern has run out of time."""
        self._slow_in_batch = 0

    def start_batch(self) -> None:
        self._slow_in_batch = 0

    def search(self, text: str) -> "Match[str] | None":
        if hash(text) not in self._slow:
            try:
                return self._pattern.search(text, concurrent=False, timeout=MAX_MATCH_SECONDS)
            except (TimeoutError, MemoryError):
                self._slow_in_batch += 1
        problem = (
            f"--{self._flag} takes over {MAX_MATCH_SECONDS} s on {described(text)}."
            " Write it without a repetition inside another, as in '/models/([^/]+)'."
        )
        if self._slow_in_batch > MAX_SLOW_MATCHES:
            raise Failure(problem)
        if len(self._slow) >= MAX_REMEMBERED:
            self._slow.clear()
        self._slow.add(hash(text))
        raise Unusable("no_match", problem, text)
