"""The interface of a policy: what it is given, and what it returns."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from steadyfleet._arrays import Floats, Ints


class CompareError(ValueError):
    """The comparison cannot go on: a policy broke the rules, or there is nothing to score."""


@dataclass(frozen=True, slots=True)
class ScoredPool:
    """The servers and the nodes seen so far. Every array of a comparison is in `names`' order."""

    servers: int
    """In units. Each server takes its node's `size`."""
    interval: int
    """In milliseconds, as all times are."""
    row_span: int
    """The length of time that each row sums, or 0 if rows are single requests."""
    has_sizes: bool
    """False if the settings give every node the size 1."""
    names: list[str]
    capacity: Floats
    """What one server at each node handles in an interval."""
    least: Ints
    """The minimums. Those from patterns are lowered so that all fit the pool."""
    most: Ints
    move_time: Ints
    deadline: Ints
    """0 at a node that has none."""
    size: Ints

    def reserve(self, servers: Ints) -> int:
        """The units that this placement leaves."""
        return self.servers - int(servers @ self.size[: len(servers)])


@dataclass(frozen=True, slots=True)
class Period:
    """The interval that has just ended, or several with no request.

    It holds the requests from `start` until just before `end`. Rows that are sums describe the
    time before them, so it holds those after `start`, up to and including `end`.
    """

    pool: ScoredPool
    start: int
    end: int
    """Now. The last period of a recording ends at its last request."""
    last: bool
    nodes: Ints
    times: Ints
    weights: Floats
    """The requests in time order, to the second. Those at one node and second may be merged."""
    arrivals: Floats
    """Their total weight at each node."""
    demand: Floats
    """What the fleet's own demand model now expects of each node, per interval."""


class Change(NamedTuple):
    """From this time on, the node has that many servers."""

    time: int
    node: str
    servers: int


class Policy(ABC):
    """A way to place servers. An object is used in one comparison only, and may keep state."""

    name: str

    @abstractmethod
    def decide(self, period: Period, servers: Ints) -> Mapping[str, int] | Iterable[Change] | None:
        """Say where the servers go, given the period just ended and how many each node has.

        A mapping is the whole placement from `period.end` on, and None keeps the present one.
        A policy that acts more often returns its changes within the period, in time order. To
        be fair, each may then depend only on the requests before it.
        """


class RecordedCounts(Policy):
    """The user's own replica counts over time. They may add up to more than the pool.

    Counts up to the first interval's start are the initial placement, and not moves.
    """

    name = "recorded"

    def __init__(self, changes: Iterable[Change]) -> None:
        self._changes = iter(changes)
        self._next = next(self._changes, None)
        self._initial: dict[str, int] = {}

    def initial(self, start: int) -> dict[str, int]:
        self._initial |= {change.node: change.servers for change in self._until(start)}
        return self._initial

    def _until(self, time: int) -> Iterable[Change]:
        while self._next is not None and self._next.time <= time:
            yield self._next
            self._next = next(self._changes, None)

    def decide(self, period: Period, servers: Ints) -> Iterable[Change]:
        return self._until(period.end)
