"""Giving each deployment one node, whatever its gateway and its servers call it."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from steadyfleet_pipeline.init.draft import Draft
from steadyfleet_pipeline.output.text import listed
from steadyfleet_pipeline.reading.gateway import RequestEvent


class Route(NamedTuple):
    """The gateway sends requests for `name` to the model `backend` at `endpoint`."""

    name: str
    backend: str
    endpoint: str


def routes_in(events: Iterable[RequestEvent]) -> list[Route]:
    """The routes that requests took. Names that are part of the server's own name come first."""
    counts = Counter(
        Route(event.answered_by or event.model, event.backend, event.endpoint)
        for event in events
        if event.backend
    )

    def rank(route: Route) -> tuple[bool, int, Route]:
        is_part = re.search(rf"\b{re.escape(route.name)}\b", route.backend, re.IGNORECASE)
        return not is_part, -counts[route], route

    return sorted(counts, key=rank)


def join_names(
    draft: Draft, routes: Sequence[Route], others: Mapping[str, str] | None = None
) -> list[str]:
    """Write the aliases, and return the nodes. `others` gives further names for a route's name.

    Two names are one node if they lead to the same models at a common endpoint. The node takes
    the name that the settings already have, or else the first.
    """
    backends, endpoints = defaultdict[str, set[str]](set), defaultdict[str, set[str]](set)
    for name, backend, endpoint in routes:
        backends[name].add(backend)
        endpoints[name].add(endpoint)
    nodes: dict[str, list[str]] = {}
    alike = defaultdict[frozenset[str], list[str]](list)
    for name in sorted(backends, key=lambda name: not draft.has_node(name)):
        peers = alike[frozenset(backends[name])]
        node = next((peer for peer in peers if endpoints[peer] & endpoints[name]), name)
        peers += [name] * (node == name)
        endpoints[node] |= endpoints[name]
        nodes.setdefault(node, []).append(name)
    for names in nodes.values():
        names += [other for other, name in (others or {}).items() if name in names]
    gateway_names = {name for names in nodes.values() for name in names}
    shared = []
    for backend in sorted({route.backend for route in routes} - gateway_names):
        owners = alike.get(frozenset([backend])) or [n for n in nodes if backend in backends[n]]
        if len(owners) == 1:
            nodes[owners[0]].append(backend)
        else:
            shared.append(backend)
    for node, names in nodes.items():
        draft.add_aliases(node, names)
    if joined := [" = ".join(names) for names in nodes.values() if len(names) > 1]:
        more = f"; and {len(joined) - 5:,} more" if len(joined) > 5 else ""
        draft.findings["Names"] = "; ".join(joined[:5]) + more
    if shared:
        draft.notes.append(
            f"The servers of several nodes call their model {listed(shared)}, so their metrics"
            " cannot be told apart. Give each deployment a --served-model-name of its own."
        )
    return list(nodes)
