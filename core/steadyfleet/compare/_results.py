"""What a comparison reports: each policy's score, in total, for each node and over time."""

from dataclasses import dataclass, field

from steadyfleet._arrays import Bools, Floats, Ints
from steadyfleet._records import Move


@dataclass(frozen=True, slots=True)
class Score:
    """How one policy did after the warm-up. The queue's fields are None without a deadline."""

    name: str
    moves: int
    unserved: float
    """Σ max(0, arrivals − capacity · servers) / Σ arrivals, over nodes and intervals."""
    starved: int
    """How many nodes had most of their requests unserved."""
    worst_gap: float
    """The largest S − S* at an interval's end, by the fleet's own cost and demand."""
    missed: float | None = None
    """Of the work at nodes with a deadline, the share that was not done in time."""
    missed_nodes: int | None = None
    """How many nodes missed most of their work."""
    mean_wait: float | None = None
    """The mean seconds from the arrival of that work until it was done or dropped."""
    units_started: int | None = None
    """The moves, each counted by its node's size. None if the settings give no size."""


@dataclass(frozen=True, slots=True)
class NodeScores:
    """One policy's results after the warm-up, with an item for each node."""

    arrivals: Floats
    unserved: Floats
    """Both are amounts of work, not shares."""
    starved: Bools
    lost: Floats
    """The missed work at a node with a deadline, and the unserved work at any other."""
    lost_most: Bools
    """True where that is over half of the work. A node with no weight counts if it starved."""
    mean_servers: Floats
    """Servers that are not ready yet count too."""
    missed: Floats | None = None
    """An amount of work. It is 0 at a node without a deadline, and so is the mean wait."""
    mean_wait: Floats | None = None
    """In seconds."""


@dataclass(frozen=True, slots=True)
class WaitSeries:
    """The scored work of the nodes that have a deadline, in equal buckets by time of arrival."""

    starts: Ints
    """Epoch milliseconds."""
    arrived: Floats
    missed: Floats
    """Both are amounts of work."""
    mean_wait: Floats
    """In seconds, and 0 where nothing arrived."""


@dataclass(frozen=True, slots=True)
class ComparisonResults:
    """All that a comparison measured. Mappings are by policy, and arrays are by node."""

    scores: list[Score]
    """steadyfleet comes first."""
    names: list[str]
    has_deadline: Bools
    nodes: dict[str, NodeScores]
    waits: dict[str, WaitSeries]
    """Empty if no node has a deadline."""
    peak_servers: dict[str, int]
    """The most units that each of the given policies used at once."""
    start: int
    end: int
    """The end of the warm-up, and the time of the last request."""
    best_fixed_resolution: int
    """The milliseconds over which best-fixed's work was merged to save memory, or else 0."""
    placement: dict[str, int] = field(default_factory=dict)
    """The fleet's, at the end."""
    descriptions: dict[str, str] = field(default_factory=dict)
    """What each policy does, with its settings and the data that it sees."""
    has_real_failures: bool = False
    """What `recorded` left unserved and missed is the requests that failed, and not simulated."""

    @property
    def ours(self) -> NodeScores:
        return self.nodes[self.scores[0].name]


@dataclass(frozen=True, slots=True)
class IntervalResults:
    """The fleet's own results in some consecutive intervals, with those of the warm-up."""

    names: list[str]
    scored_from: int
    """The end of the warm-up."""

    # An item for each interval and node that had a request. Sums are spread over their spans.
    starts: Ints
    nodes: Ints
    arrivals: Floats
    can_serve: Floats
    """The capacity times the mean number of ready servers."""
    lost: Floats
    """What was missed of those arrivals or, at a node with no deadline, went unserved."""

    # An item for the end of each interval, or of several with no request.
    times: Ints
    service_cost: Floats
    optimal_cost: Floats

    moves: list[Move]
    """With those that the last end causes. Where rows are sums, those are up to 1 s later."""
