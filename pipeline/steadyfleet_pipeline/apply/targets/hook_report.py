"""Reads the answer of `--observe`: each node's servers and, if given, those ready and the pool."""

import json
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from steadyfleet.internal import MAX_SERVERS
from steadyfleet_pipeline.apply.targets.base import CallFailed, quoted
from steadyfleet_pipeline.apply.targets.calls import MAX_ANSWER_BYTES, HookCall

Count = Annotated[int, Meta(ge=0, le=10**9)]


class NodeCount(Struct, forbid_unknown_fields=True):
    servers: Count
    ready: Count | None = None


class _Report(Struct, forbid_unknown_fields=True):
    nodes: dict[str, Count | NodeCount]
    pool: Annotated[int, Meta(ge=0, le=MAX_SERVERS)] | None = None


def read_report(answer: bytes, source: HookCall) -> tuple[int | None, dict[str, NodeCount]]:
    """The pool's units, if given, and the nodes. An answer may also be the nodes alone."""
    try:
        if len(answer) > MAX_ANSWER_BYTES:
            raise ValueError(f"it is over {MAX_ANSWER_BYTES >> 20} MiB")
        given = msgspec.convert(json.loads(answer), dict)
        has_nodes = isinstance(given.get("nodes"), dict)
        report = msgspec.convert(given if has_nodes else {"nodes": given}, _Report)
        nodes = {n: NodeCount(c) if isinstance(c, int) else c for n, c in report.nodes.items()}
        for node, count in nodes.items():
            if not node or not node.isprintable():
                raise ValueError(f"{node!r} is no name")
            if (count.ready or 0) > count.servers:
                raise ValueError(f"{node!r} has more ready than servers")
    except (ValueError, RecursionError, msgspec.DecodeError) as error:
        problem, said = quoted(str(error), source.secrets), quoted(answer, source.secrets)
        raise CallFailed(
            f'{source.name} must answer with each node\'s servers, such as {{"us": 3, "eu": 0}} or'
            ' {"pool": 8, "nodes": {"us": {"servers": 3, "ready": 2}}}'
            f" ({problem}). It said: {said or 'nothing'}"
        ) from None
    return report.pool, nodes
