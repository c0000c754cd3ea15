"""What the pipeline needs from the core, beyond the public names.

Nothing here is promised to other programs: it may change in any release. The pipeline imports
no other non-public module of the core, and `lint-imports` checks that.
"""

from collections.abc import Mapping
from types import FunctionType

from steadyfleet._arrays import Floats, Ints, padded
from steadyfleet._engine.demand.models import new_model
from steadyfleet._fleet import Fleet
from steadyfleet._limits import (
    MAX_DURATION_MS,
    MAX_NAME,
    MAX_SERVERS,
    MAX_SIZE,
    MAX_WEIGHT,
    MIN_TIME,
    NO_CLOCK,
)
from steadyfleet._records import Reason
from steadyfleet._settings.rule import Rule, is_pattern
from steadyfleet._settings.settings import revised, rule_of
from steadyfleet._settings.units import (
    DAY,
    HOUR,
    MINUTE,
    SECOND,
    WEEK,
    duration_ms,
    rate,
    show_duration,
    show_number,
)
from steadyfleet.compare._comparison import MAX_POLICIES, DetailedComparison, TrialComparison
from steadyfleet.compare._compiled.run import OURS
from steadyfleet.compare._learned import Learned, learned_by, with_learned
from steadyfleet.compare._policy import RecordedCounts
from steadyfleet.compare._results import ComparisonResults, IntervalResults, NodeScores, WaitSeries
from steadyfleet.compare._rivals import RIVALS, default_rivals, settings_to_try
from steadyfleet.paper._offline import check_size
from steadyfleet.paper._trace import check_model

__all__ = [
    "DAY",
    "HOUR",
    "IS_COMPILED",
    "MAX_DURATION_MS",
    "MAX_NAME",
    "MAX_POLICIES",
    "MAX_SERVERS",
    "MAX_SIZE",
    "MAX_WEIGHT",
    "MINUTE",
    "MIN_TIME",
    "OURS",
    "RIVALS",
    "SECOND",
    "WEEK",
    "ComparisonResults",
    "DetailedComparison",
    "Floats",
    "IntervalResults",
    "Ints",
    "Learned",
    "NodeScores",
    "Reason",
    "RecordedCounts",
    "Rule",
    "TrialComparison",
    "WaitSeries",
    "add_node",
    "check_model",
    "check_size",
    "clock_of",
    "default_rivals",
    "duration_ms",
    "has_node",
    "is_pattern",
    "learned_by",
    "next_change",
    "padded",
    "rate",
    "reported_pool",
    "restate",
    "revised",
    "rewind",
    "rule_in_effect",
    "rule_of",
    "set_applied",
    "settings_to_try",
    "show_duration",
    "show_number",
    "start_with",
    "with_learned",
]


IS_COMPILED = not isinstance(new_model, FunctionType)
"""False if the engine runs interpreted, which is far slower."""


def clock_of(fleet: Fleet) -> int | None:
    now = fleet._engine.now
    return None if now == NO_CLOCK else now


def next_change(fleet: Fleet) -> int:
    """The earliest time at which `fleet.advance` can change anything but the clock."""
    return fleet._engine.next_change()


def reported_pool(fleet: Fleet) -> int | None:
    """What `set_pool` was last given, while that still holds."""
    return fleet._engine.controls.pool


def rule_in_effect(fleet: Fleet) -> Rule:
    """The rule of the fleet's settings, with a reported pool and the clock that expiries need."""
    return fleet._engine.rule


def has_node(fleet: Fleet, node: str) -> bool:
    return node in fleet._engine.nodes.by_name


def add_node(fleet: Fleet, node: str) -> None:
    """Make a node known without a request, if there is room, so that it can be observed."""
    if fleet._engine.make_room(1):
        fleet._engine.add([node])


def set_applied(fleet: Fleet, is_applied: bool | None) -> None:
    """Say whether the observed replicas are scaled to the placement, as a new `Fleet` assumes.

    False stands for a dry run. With None they are taken to be once they have been seen to reach it.
    """
    fleet._engine.observations.set_applied(is_applied)


def start_with(fleet: Fleet, placement: dict[str, int], time: int) -> None:
    """Give a new fleet these servers, with no move. They keep their stay from this time on."""
    fleet._engine.start_with(placement, time)


def rewind(fleet: Fleet) -> None:
    """Forget a clock that was in the future, with the demand, the queues and the stays.

    The placement, the controls and the counts stay. The clock starts with the next request.
    """
    fleet._engine.rewind()


def restate(fleet: Fleet, placement: Mapping[str, int], moves: Mapping[str, int]) -> None:
    """Set the fleet to a placement and to move counts (by reason) that were already published.

    After a crash, the requests since the last snapshot are fed again. Another version or
    processor may then decide differently, but consumers have acted on what was published.
    """
    fleet._restate(placement, moves)
