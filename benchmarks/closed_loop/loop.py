"""Runs one policy on one scenario."""

from collections.abc import Callable

from benchmarks.closed_loop.cluster import Cluster, Result
from benchmarks.closed_loop.scenarios import MINUTES, Scenario

TICK = 5
"""The seconds between a policy's turns."""
DELAY = 1.0
"""The seconds from what a policy sees in its turn to the start of a replica that it asks for."""
SCRAPE_PERIOD = 15
SCRAPE_AGE = 10
"""Prometheus scrapes every period, and a policy reads each scrape this many seconds later."""


class Policy:
    """Scales a cluster. This one never moves a replica."""

    def __init__(self, scenario: Scenario, holds: bool = False) -> None:
        self.cluster = Cluster(scenario, holds)

    def act(self, now: int) -> None:
        """Take a turn."""

    def placed(self, name: str) -> int:
        return self.cluster.deployments[name].requested

    def describe(self, name: str) -> str:
        """What the policy believes about a model, for a timeline."""
        return ""


def simulate(policy: Policy, watch: Callable[[int], None] = lambda now: None) -> Result:
    """Score every request of the run, from the first. Those open at its end may still finish."""
    cluster = policy.cluster
    for now in range(TICK, 60 * MINUTES + 1, TICK):
        cluster.run(now)
        policy.act(now)
        cluster.schedule(now + DELAY)
        watch(now)
    cluster.run(cluster.now + 3600)
    return cluster.result()
