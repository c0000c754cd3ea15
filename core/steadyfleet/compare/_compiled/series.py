"""Amounts in order of time, which can be taken from either end."""

from librt.vecs import vec
from mypy_extensions import i64

from steadyfleet._limits import NEVER


class Series:
    """A ring of (time, amount). Places count from the earliest."""

    def __init__(self) -> None:
        self._times, self._amounts = vec[i64](), vec[float]()
        self._first: i64 = 0
        self.size: i64 = 0

    def time(self, place: i64) -> int:
        """`NEVER` past the end."""
        return int(self._times[self._cell(place)]) if place < self.size else NEVER

    def amount(self, place: i64) -> float:
        return self._amounts[self._cell(place)]

    def last_time(self) -> int:
        return self.time(self.size - 1) if self.size else -NEVER

    def add(self, time: int, amount: float) -> None:
        """Amounts of one time are added up."""
        if time == self.last_time():
            amount += self.take_last()
        if self.size == len(self._times):
            self._grow()
        cell = self._cell(self.size)
        self._times[cell], self._amounts[cell] = time, amount
        self.size += 1

    def take_first(self) -> float:
        amount = self.amount(0)
        self._first, self.size = self._cell(1), self.size - 1
        return amount

    def take_last(self) -> float:
        self.size -= 1
        return self.amount(self.size)

    def _cell(self, place: i64) -> i64:
        return (self._first + place) & (len(self._times) - 1)

    def _grow(self) -> None:
        room = max(2 * len(self._times), 2)
        times, amounts = vec[i64]([0] * room), vec[float]([0.0] * room)
        for place in range(self.size):
            times[place], amounts[place] = self.time(place), self.amount(place)
        self._times, self._amounts, self._first = times, amounts, 0
