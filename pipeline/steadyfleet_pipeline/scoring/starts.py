"""Saying where the time that a start takes distorts the scores."""

from collections.abc import Mapping

from steadyfleet.internal import ComparisonResults, Learned, Rule, show_duration

_NOTICEABLE = 0.01
"""A first start that takes this share of the scored time gets a remark."""


def start_remarks(
    results: ComparisonResults, rule: Rule, learned: Mapping[str, Learned], begins_empty: bool
) -> list[str]:
    """`begins_empty` says that no replica is ready when the scored time begins."""
    longest = max(
        learned[name].move_time if node.is_auto and name in learned else node.move_time_ms
        for name, node in zip(results.names, map(rule.node, results.names), strict=True)
    )
    if not longest:
        return [
            "A start takes no time in these scores, which favours policies that start many"
            " replicas. Give --move-time."
        ]
    if begins_empty and longest >= _NOTICEABLE * (results.end - results.start):
        return [
            "The recording is short, and every policy but best-fixed begins with no replica. So"
            f" they lose work in the first {show_duration(longest)}, while replicas start."
            " To leave that out, give --warmup."
        ]
    return []
