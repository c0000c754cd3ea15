"""A caller's requests, in the form that the engine's loop reads."""

from collections.abc import Sequence

from librt.vecs import vec
from mypy_extensions import i64

from steadyfleet._engine.node import Node
from steadyfleet._requests import Requests


class Batch:
    """Row i is one request at the node `names[nodes[i]]`. A column that was not given is empty."""

    def __init__(self, requests: Requests, names: Sequence[str]) -> None:
        self.names = names
        self.found: list[Node | None] = [None] * len(names)
        """The node that each name stands for, once that has been looked up."""
        self.nodes = vec[i64](requests.nodes)
        self.weights = vec[float]() if requests.weights is None else vec[float](requests.weights)
        self.times = vec[i64]() if requests.times is None else vec[i64](requests.times)
        self.durations = vec[i64]() if requests.durations is None else vec[i64](requests.durations)
