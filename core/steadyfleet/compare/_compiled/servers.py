"""One node's servers over time, and the queue that they serve."""

import math
from typing import Final

from steadyfleet.compare._compiled.series import Series

_ROUNDING: Final = 1e-9


class Servers:
    """Changes come in order of time. So do the questions, each after the changes before its end."""

    def __init__(self, move_time: int) -> None:
        self._move_time = move_time
        self.held = 0
        """After every change so far, ready or not."""
        self.ready = 0.0
        self._steps = Series()
        """How many more are ready at each time that has not been caught up with."""

    def start_with(self, servers: int) -> None:
        self.held, self.ready = servers, float(servers)

    def change(self, time: int, servers: int) -> None:
        """The newest server leaves first, so those on their way leave before those that serve."""
        steps, more = self._steps, float(servers - self.held)
        self.held = servers
        while more < 0 and (ready_at := steps.last_time()) > time:
            more += steps.take_last()
            if more > 0:
                return steps.add(ready_at, more)
        if more != 0:
            steps.add(time + self._move_time if more > 0 else time, more)
        return None

    def catch_up(self, time: float) -> float:
        """Bring `ready` to this time. Returns the time at which it next changes."""
        while (next_step := float(self._steps.time(0))) <= time:
            self.ready += self._steps.take_first()
        return next_step

    def worked(self, start: int, end: int) -> float:
        """The milliseconds for which servers are ready between these times, added up."""
        self.catch_up(start)
        total, place = self.ready * (end - start), 0
        while (time := self._steps.time(place)) < end:
            total += self._steps.amount(place) * (end - time)
            place += 1
        return total


class Queue(Servers):
    """Ready servers do the work in order of arrival, as a fluid, and drop it at its deadline.

    What happens to an item of work therefore depends only on earlier items, and on the servers
    until its deadline. So its wait and its missed part are worked out once, with no time step.
    """

    def __init__(self, move_time: int, deadline: int, rate: float) -> None:
        super().__init__(move_time)
        self._deadline, self._rate = float(deadline), rate
        self._free_at = -math.inf
        """When the work so far has all been done or dropped."""

    def serve(self, start: float, end: float, work: float) -> tuple[float, float]:
        """Returns the missed work, and the sum of the work times the milliseconds that it waits."""
        if start == end:
            return self._serve_at_once(start, work)
        return self._serve_spread(start, end, work)

    def _serve_at_once(self, arrival: float, work: float) -> tuple[float, float]:
        now, due, left, waited = max(self._free_at, arrival), arrival + self._deadline, work, 0.0
        while now < due:
            until = min(due, self.catch_up(now))
            speed = self._rate * self.ready
            done = speed * (until - now)
            if speed > 0 and done >= left - _ROUNDING * work:
                self._free_at = min(until, now + left / speed)
                return 0.0, waited + left * ((now + self._free_at) / 2 - arrival)
            waited += done * ((now + until) / 2 - arrival)
            left -= done
            now = until
        self._free_at = due
        return left, waited + left * self._deadline

    def _serve_spread(self, start: float, end: float, work: float) -> tuple[float, float]:
        deadline, inflow = self._deadline, work / (end - start)
        now = max(self._free_at, start)
        # The work being served has waited `wait`, and `left` milliseconds of arrivals remain.
        wait, left = min(now - start, deadline), end - start
        missed = waited = 0.0
        while left > 0:
            until = self.catch_up(now)
            # The servers get through this many milliseconds of arrivals in each millisecond.
            pace = self._rate * self.ready / inflow
            if abs(pace - 1) < _ROUNDING:
                pace = 1.0
            if (wait <= 0 and pace >= 1) or (wait >= deadline and pace <= 1):
                length = taken = min(left, until - now)
                missed += inflow * taken * max(0.0, 1 - pace)
                after = wait
            else:
                limit = 0.0 if pace > 1 else deadline
                to_limit = (limit - wait) / (1 - pace) if pace != 1 else math.inf
                to_end = left / pace if pace > 0 else math.inf
                length = min(min(to_limit, to_end), until - now)
                taken = left if length == to_end else pace * length
                after = limit if length == to_limit else wait + (1 - pace) * length
            waited += inflow * taken * (wait + after) / 2
            now = until if length == until - now else now + length
            wait, left = after, left - taken
        self._free_at = now
        return (missed if missed > _ROUNDING * work else 0.0), waited
