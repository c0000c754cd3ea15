"""The requests that every benchmark uses."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

START = 1_767_571_200_000
_PER_SECOND = 10_000
"""Requests in a second of event time."""
_CHUNK = 1 << 16
_SIZES = (1, 2, 1, 4, 1, 2, 1, 8, 1, 2)
"""By the last digit of a node's name."""


@dataclass(frozen=True)
class Traffic:
    """Zipf's law over the nodes. Which node is how popular is drawn anew for each of `phases`."""

    size: int
    nodes: int
    servers: int
    phases: int = 4

    @property
    def capacity(self) -> str:
        """At which the pool is just enough."""
        return f"{_PER_SECOND / self.servers:g}/1s"

    @property
    def flags(self) -> list[str]:
        return [f"--servers={self.servers}", f"--capacity={self.capacity}"]

    def ids(self) -> NDArray[np.int64]:
        rng = np.random.default_rng(0)
        shares = 1 / np.arange(1, self.nodes + 1)
        ranks = rng.choice(self.nodes, self.size, p=shares / shares.sum())
        phases = np.array_split(ranks, self.phases)
        return np.concatenate([rng.permutation(self.nodes)[phase] for phase in phases])

    def times(self) -> NDArray[np.int64]:
        return START + np.arange(self.size) * 1000 // _PER_SECOND

    def rows(self, template: str = '{"node":"model-%d","time":"%sZ"}') -> Iterator[list[bytes]]:
        """The requests as text, some thousands at a time."""
        ids, times, pattern = self.ids(), self.times(), template.encode()
        for start in range(0, self.size, _CHUNK):
            stamps, which = np.unique(times[start : start + _CHUNK], return_inverse=True)
            texts = stamps.astype("datetime64[ms]").astype("S23")[which].tolist()
            pairs = zip(ids[start : start + _CHUNK].tolist(), texts, strict=True)
            yield [pattern % pair for pair in pairs]

    def write(self, path: Path) -> Path:
        with path.open("wb") as file:
            file.write(b"node,time\n")
            file.writelines(b"\n".join(rows) + b"\n" for rows in self.rows("model-%d,%sZ"))
        return path

    def with_sizes(self) -> tuple[int, dict[str, int]]:
        """A pool that is again just enough, in units, and the size of each pattern of names."""
        units = round(self.servers * np.resize(_SIZES, self.nodes)[self.ids()].mean())
        return units, {f"*{digit}": size for digit, size in enumerate(_SIZES)}


def write_quiet(folder: Path, size: int, days: float, nodes: int) -> Path:
    """A CSV file of requests at random times, with Zipf's law over the nodes."""
    times = START + np.sort(np.random.default_rng(1).integers(int(days * 86_400_000), size=size))
    rows = zip(Traffic(size, nodes, 1, phases=1).ids(), times.astype("datetime64[ms]"), strict=True)
    path = folder / "quiet.csv"
    path.write_text("node,time\n" + "".join(f"model-{node},{time}Z\n" for node, time in rows))
    return path
