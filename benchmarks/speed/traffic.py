"""The requests that every benchmark uses."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

START = 1_767_571_200_000
SHAPES = (100, 40), (10_000, 1000)
"""Nodes and servers."""
_CHUNK = 1 << 16


@dataclass(frozen=True)
class Traffic:
    """Zipf's law over the nodes. Which node is how popular is drawn anew for each of `phases`."""

    size: int
    nodes: int
    servers: int
    phases: int = 4
    fleets: int = 1
    start: int = START
    per_second: int = 10_000
    """Requests in a second of event time."""

    @property
    def capacity(self) -> str:
        """At which the pool is just enough."""
        return f"{self.per_second / self.servers / self.fleets:g}/1s"

    @property
    def flags(self) -> list[str]:
        return [f"--servers={self.servers}", f"--capacity={self.capacity}"]

    def names(self) -> list[str]:
        return [f"model-{node}" for node in range(self.nodes)]

    def ids(self) -> NDArray[np.int64]:
        rng = np.random.default_rng(0)
        shares = 1 / np.arange(1, self.nodes + 1)
        ranks = rng.choice(self.nodes, self.size, p=shares / shares.sum())
        phases = np.array_split(ranks, self.phases)
        return np.concatenate([rng.permutation(self.nodes)[phase] for phase in phases])

    def times(self) -> NDArray[np.int64]:
        return self.start + np.arange(self.size) * 1000 // self.per_second

    def rows(self, template: str = '{"node":"model-%d","time":"%sZ"}') -> Iterator[list[bytes]]:
        """The requests as text, some thousands at a time."""
        ids, times, pattern = self.ids(), self.times(), template.encode()
        for start in range(0, self.size, _CHUNK):
            stamps, which = np.unique(times[start : start + _CHUNK], return_inverse=True)
            texts = stamps.astype("datetime64[ms]").astype("S23")[which].tolist()
            pairs = zip(ids[start : start + _CHUNK].tolist(), texts, strict=True)
            yield [pattern % pair for pair in pairs]

    def write(self, path: Path) -> Path:
        """Write CSV or JSON Lines, as the name says. With several fleets, CSV has a `fleet`."""
        with path.open("wb") as file:
            if path.suffix != ".csv":
                file.writelines(b"\n".join(rows) + b"\n" for rows in self.rows())
                return path
            file.write(b"node,time,fleet\n" if self.fleets > 1 else b"node,time\n")
            for rows in self.rows("model-%d,%sZ"):
                if self.fleets > 1:
                    rows = [b"%s,f%d" % (row, i % self.fleets) for i, row in enumerate(rows)]
                file.write(b"\n".join(rows) + b"\n")
        return path
