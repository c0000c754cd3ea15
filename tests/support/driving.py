"""Running `apply`'s rounds against a placement that the test chooses."""

import asyncio
import time
from dataclasses import replace

from steadyfleet_pipeline.apply.driver import Orders
from steadyfleet_pipeline.apply.plan import Goal


class Placed:
    """Stands in for the fleet's head record and its commands."""

    def __init__(self, servers, placement, live_with=None, ordered=()):
        restricted = None if live_with is None else frozenset(live_with)
        self.orders = Orders(Goal(servers, placement, frozenset(ordered)), restricted=restricted)
        self.commands = []

    def place(self, **placement):
        self.orders = replace(self.orders, goal=replace(self.orders.goal, placement=placement))

    def pause(self, paused=True):
        self.orders = replace(self.orders, paused=paused)

    async def restrict(self, nodes, running):
        self.commands.append((list(nodes), running))
        self.orders = replace(self.orders, restricted=frozenset(nodes))
        if running is not None:
            self.place(**running)


async def drive(driver, until, seconds=60):
    """Run rounds until `until(report)` holds, and return that report."""
    deadline = time.monotonic() + seconds
    while not until(report := await driver.round()):
        assert time.monotonic() < deadline, report
        await asyncio.sleep(0.05)
    return report


def at_rest(report):
    return report.state == "live" and not report.active
