"""The greedy rule under `latency`, as a good plain Python loop: S and S* are kept up to date."""

from collections.abc import Iterable, Iterator, Sequence
from heapq import heappop, heappush, heapreplace


class _Placement:
    """A request only ever raises its node's loss, so old entries of the heap are mended late."""

    def __init__(self, names: Sequence[str], y: list[int], servers: int) -> None:
        self.names, self.y, self.reserve = names, y, servers
        self.x = [0] * len(names)
        self.losses: list[tuple[float, str, int, int]] = []

    def worth(self, node: int, servers: int) -> float:
        return self.y[node] ** 2 / (servers * (servers + 1))

    def least_loss(self) -> tuple[float, int]:
        while not self.reserve:
            loss, name, node, servers = self.losses[0]
            if servers != self.x[node]:
                heappop(self.losses)
            elif loss != (now := self.worth(node, servers)):
                heapreplace(self.losses, (now, name, node, servers))
            else:
                return loss, node
        return 0.0, -1

    def move(self, source: int, target: int) -> None:
        for node, step in ((source, -1), (target, 1)):
            if node < 0:
                self.reserve -= 1
                continue
            servers = self.x[node] = self.x[node] + step
            if servers:
                heappush(self.losses, (self.worth(node, servers), self.names[node], node, servers))


def heap_loop(
    ids: Iterable[int], names: Sequence[str], servers: int, alpha: float, beta: float
) -> Iterator[int]:
    """For each move, how many requests had been counted."""
    y = [0] * len(names)
    ours, best = _Placement(names, y, servers), _Placement(names, y, servers)
    x, z = ours.x, best.x
    gains: list[tuple[float, str, int]] = []
    stale: set[int] = set()
    cost = optimum = floor = 0.0
    for count, node in enumerate(ids, 1):
        demand = y[node] = y[node] + 1
        cost += (2 * demand - 1) / (x[node] + 1)
        held = z[node] + 1
        optimum += (2 * demand - 1) / held
        stale.add(node)
        while (gain := demand * demand / (held * (held + 1))) > floor:
            floor, source = best.least_loss()
            if gain <= floor:
                break
            best.move(source, node)
            optimum -= gain - floor
            held, floor = held + 1, 0.0
        while cost >= alpha * optimum + beta:
            for each in stale:
                heappush(gains, (-ours.worth(each, x[each] + 1), names[each], each))
            stale.clear()
            while -gains[0][0] != ours.worth(gains[0][2], x[gains[0][2]] + 1):
                heappop(gains)
            (gain, _, target), (loss, source) = gains[0], ours.least_loss()
            ours.move(source, target)
            stale.update(each for each in (source, target) if each >= 0)
            cost += gain + loss
            yield count
