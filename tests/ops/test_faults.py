"""Seeded runs under wrong, partial and late answers, twins, restarts and stuck replicas."""

import logging
import random

import pytest

from support.hook_faults import World
from support.reconciling import FakeFleet

FAULTY_SECONDS, LONGEST_RECOVERY = 30, 150


def scatter(chance, pool, sizes):
    placement = dict.fromkeys(sizes, 0)
    while fitting := [node for node, size in sizes.items() if size <= pool]:
        placement[node := chance.choice(fitting[: chance.randint(1, len(fitting))])] += 1
        pool -= sizes[node]
    return placement


async def run(seed):
    chance = random.Random(seed)
    sizes = {node: chance.choice([1, 1, 2]) for node in "abcd"[: chance.randint(2, 4)]}
    pool, placement_changes = chance.randint(2, 10), seed % 5 > 0
    fleet = FakeFleet(pool, scatter(chance, pool, sizes), sizes, **sizes)
    await fleet.report_pool(pool)
    parallel = chance.choice([None, None, 1, 3])
    world = World(seed, fleet, sizes, seed % 4 > 0, chance.random() < 0.5, parallel)
    # With no observer, `apply` knows what runs only once it has told each node its count.
    while not (result := await world.tick()) or result.active or world.servers.now < 2:
        pass
    world.faulty = True
    for _ in range(FAULTY_SECONDS):
        if placement_changes and chance.random() < 0.2:
            fleet.place(**scatter(chance, pool, sizes))
        await world.tick()
    world.faulty, world.servers.stuck = False, set()
    placement = dict(fleet.desired.goal.placement)
    for _ in range(LONGEST_RECOVERY):
        result = await world.tick()
        is_idle = result and result.state == "live" and not result.active
        if is_idle and world.is_at_rest and world.servers.ready() == placement:
            break
    for process in world.processes:
        process.kill()
    assert world.servers.peak <= pool, f"seed {seed}: the pool was exceeded"
    assert world.servers.ready() == placement, f"seed {seed}: the placement was not reached"
    assert fleet.desired.goal.servers == pool, f"seed {seed}: a wrong pool was believed"
    assert not any(running for _, running in fleet.commands), f"seed {seed}: an answer was adopted"
    assert placement_changes or not +world.servers.stopped, f"seed {seed}: a replica was stopped"


@pytest.mark.parametrize("first", range(0, 1000, 100))
async def test_the_pool_is_never_exceeded_and_the_placement_is_reached_once_faults_end(
    first, caplog
):
    caplog.set_level(logging.CRITICAL)
    for seed in range(first, first + 100):
        await run(seed)
