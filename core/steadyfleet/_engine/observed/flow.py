"""The work that is offered to a node: what it served, what failed, and what joined its queue."""

import math
from typing import Final

from librt.vecs import vec

from steadyfleet._durations import MINUTE, SECOND
from steadyfleet._engine.observed.period import Period, Ratio

_USUAL_REQUESTS: Final = 64.0
"""The half-life of the usual request's work, in requests."""
_HALF_LIFE: Final = MINUTE
_SHORT_HALF_LIFE: Final = 15 * SECOND
_HALF_LIFE_IN_OVERFLOW: Final = 30 * SECOND
_LAST_PERIODS: Final = 4
_MOST_APART: Final = 5 * MINUTE
"""The log and the observations report the same work at most this long apart."""


class Flow:
    """The same work may be reported twice: by requests in the log, and by observations.

    So the fleet counts whichever of the two has reported more so far.
    """

    def __init__(self) -> None:
        self.usual = Ratio()
        """The work of a finished request."""
        self.rate, self.overflow_rate = Ratio(), Ratio()
        """The offered work per millisecond: lately, and since the node began to overflow."""
        self.quick_rate = Ratio()
        self.last_rates = vec[float]()
        """Of the last few periods."""
        self.overflows = 0
        """For how many periods in a row."""
        self.logged = 0.0
        self.logged_rate = Ratio()
        """The log's work since the last period, and per millisecond."""
        self.log_behind = self.observations_behind = 0.0
        """Work that has been counted, and that this source has yet to report."""

    def from_log(self, weight: float) -> float:
        """The part of a request's weight that no observation has reported."""
        new = max(weight - self.log_behind, 0.0)
        self.logged += weight
        self.log_behind = max(self.log_behind - weight, 0.0)
        self.observations_behind += new
        return new

    def from_period(self, period: Period, usual_of_fleet: float, overflows: bool) -> float:
        """The period's work that the log has not reported."""
        if period.finished:
            self.usual.add(period.served, period.finished, _USUAL_REQUESTS)
        offered = period.served + (period.failed + period.growth) * self.usual.value(usual_of_fleet)
        self.quick_rate.add(offered, period.length, _SHORT_HALF_LIFE)
        self.rate.add(offered, period.length, _HALF_LIFE)
        self.last_rates = vec[float](
            [*list(self.last_rates), offered / period.length][-_LAST_PERIODS:]
        )
        self.logged_rate.add(self.logged, period.length, _HALF_LIFE)
        self.overflows = self.overflows + 1 if overflows else 0
        if self.overflows <= 2:
            self.overflow_rate.clear()  # The first period may have begun before the overflow did.
        if overflows:
            self.overflow_rate.add(offered, period.length, _HALF_LIFE_IN_OVERFLOW)

        new = max(offered - self.observations_behind, 0.0)
        most = max(self.rate.value(), self.logged_rate.value()) * max(
            _MOST_APART, 2 * period.length
        )
        self.observations_behind = min(max(self.observations_behind - offered, 0.0), most)
        self.log_behind, self.logged = min(self.log_behind + new, most), 0.0
        return new

    def present_rate(self) -> float:
        """The offered work per millisecond. It follows a fall at once if that is beyond noise."""
        rate = min(self.rate.value(math.inf), 1.25 * self.quick_rate.value(math.inf))
        if len(self.last_rates) == _LAST_PERIODS:
            rate = min(rate, max(list(self.last_rates)))
        return max(max(rate, self.overflow_rate.value()), 0.0)

    def is_logged(self) -> bool:
        """True if the log has had most of the work."""
        return 2 * self.logged_rate.value() >= self.rate.value()

    def restart(self) -> None:
        """The observations have had a gap."""
        self.logged = self.log_behind = self.observations_behind = 0.0
        self.overflows = 0
        self.overflow_rate.clear()
