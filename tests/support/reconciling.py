"""Running `apply`'s rounds against a placement that the test chooses."""

import asyncio
import time
from dataclasses import replace

from steadyfleet_pipeline.apply.desired import DesiredState
from steadyfleet_pipeline.apply.lock import Term
from steadyfleet_pipeline.apply.workloads import PlacementGoal
from steadyfleet_pipeline.live.records import NodeSettings, WorkloadsInEffect


def goal_of(servers, placement, pinned_or_drained=(), woken=(), **settings):
    """Each setting is a node's size, or its size, priority and min, or its NodeSettings."""
    given = {node: (s,) if isinstance(s, int) else s for node, s in settings.items()}
    nodes = {node: NodeSettings(*s) if isinstance(s, tuple) else s for node, s in given.items()}
    return PlacementGoal(
        servers,
        placement,
        frozenset(pinned_or_drained),
        frozenset(woken),
        lambda node: nodes.get(node, NodeSettings()),
    )


class SoleLock:
    """The lock of a process that has no twin."""

    other_acts = unreachable = False

    def __init__(self):
        self.term = Term({})

    def keep(self, term, note):
        pass

    async def store(self, term):
        return True


class NoNotes:
    """For a simulated target whose observations show everything."""

    post_event = None

    def note(self, steps):
        return {}

    async def take_over(self, note):
        pass


class FakeFleet:
    """Stands in for the fleet's head record and its commands."""

    def __init__(self, servers, placement, live_with=None, **settings):
        restricted = None if live_with is None else frozenset(live_with)
        goal = replace(goal_of(servers, placement, **settings), is_live=live_with is not None)
        self.desired, self.moves = DesiredState(goal, restricted=restricted), []
        self.commands, self.holds, self.ready, self.lock = [], [], None, SoleLock()

    def place(self, **placement):
        self.desired = replace(self.desired, goal=replace(self.desired.goal, placement=placement))

    def wake(self, *nodes):
        goal = replace(self.desired.goal, woken=frozenset(nodes))
        self.desired = replace(self.desired, goal=goal)

    def alias(self, **nodes):
        self.desired = replace(self.desired, goal=replace(self.desired.goal, aliases=nodes))

    def pause(self, paused=True):
        self.desired = replace(self.desired, paused=paused)

    async def restrict(self, nodes, running):
        self.commands.append((list(nodes), running))
        self.desired = replace(self.desired, restricted=frozenset(nodes))
        if running is not None:
            self.place(**running)

    async def latest_moves(self):
        return self.moves

    async def report_settings(self, settings):
        goal = replace(self.desired.goal, workloads=WorkloadsInEffect(dict(settings)))
        self.desired = replace(self.desired, goal=goal)

    async def report_pool(self, units):
        goal = replace(self.desired.goal, servers=units)
        self.desired = replace(self.desired, goal=goal, pool=units)

    async def report_ready(self, ready):
        self.ready = ready

    async def hold(self, node, servers, seconds):
        self.holds.append((node, servers, seconds))
        self.desired = replace(self.desired, held={**self.desired.held, node: servers})
        placement = self.desired.goal.placement
        self.place(**{**placement, node: min(servers, placement.get(node, 0))})

    async def unhold(self, node):
        self.holds.append((node, None, 0))
        held = {name: count for name, count in self.desired.held.items() if name != node}
        self.desired = replace(self.desired, held=held)


async def run_until(reconciler, until, seconds=60):
    """Run rounds until `until(result)` is true, and return that result."""
    deadline = time.monotonic() + seconds
    while not until(result := await reconciler.run_round()):
        assert time.monotonic() < deadline, result
        await asyncio.sleep(0.05)
    return result


def is_idle(result):
    return result.state == "live" and not result.active


async def sizes_read(target, goal):
    return {node: each.size for node, each in (await target.observe(goal)).settings.items()}


async def seen(target, **sizes):
    return {each.node: each for each in (await target.observe(goal_of(8, {}, **sizes))).workloads}
