"""What a summary record says about the nodes' real replicas."""

from collections.abc import Mapping
from typing import Any

Record = Mapping[str, Any]

REQUEST_COUNTS = ("running", "waiting", "finished", "failed", "slow")
CAUSES = {
    "stuck": "a replica is stuck",
    "pool": "the pool is too small",
    "limit": "a limit or a pause allows no more servers",
    "starting": "servers are starting",
    "unapplied": "the replicas do not follow the placement",
    "backend": "the servers fail although they have room",
}
"""Why a node's requests fail, wait or are slow, by the value of its `trouble`."""


def observed_now(summary: Record) -> dict[str, Record]:
    """The nodes whose observations have not stopped. A record of an earlier release has none."""
    return {node: seen for node, seen in summary.get("observed", {}).items() if not seen["silent"]}


def sees_requests(summary: Record) -> bool:
    """False if only ready replicas are observed. A count of 0 failed requests then says nothing."""
    observed = summary.get("observed", {}).values()
    return any(seen[key] for seen in observed for key in REQUEST_COUNTS)


def ready_servers(summary: Record) -> dict[str, int]:
    """Each node's ready servers, as observed or else as `apply` reported. Others are unknown."""
    none = dict.fromkeys([*summary["demand"], *summary["placement"]], 0)
    reported = none | summary["ready"] if "ready" in summary else {}
    return reported | {node: seen["ready"] for node, seen in observed_now(summary).items()}


def troubled_nodes(summary: Record) -> dict[str, list[str]]:
    """By cause, the nodes whose requests now fail, wait or are slow."""
    found: dict[str, list[str]] = {cause: [] for cause in CAUSES}
    for node, seen in sorted(summary.get("observed", {}).items()):
        if seen["trouble"]:
            found[seen["trouble"]].append(node)
    return {cause: nodes for cause, nodes in found.items() if nodes}


def stuck_nodes(summary: Record) -> list[str]:
    return sorted(node for node, seen in summary.get("observed", {}).items() if seen["stuck"])


def silent_nodes(summary: Record) -> list[str]:
    """The nodes whose observations have stopped. One with no server has nothing to report."""
    observed, placement = summary.get("observed", {}), summary.get("placement", ())
    return sorted(node for node, seen in observed.items() if seen["silent"] and node in placement)
