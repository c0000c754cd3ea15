"""The compiled engine and the interpreted one give the same moves, bit for bit."""

import subprocess
import sys
from pathlib import Path

import pytest

from steadyfleet.internal import IS_COMPILED
from support.command import INTERPRETED, environment

PROGRAM = """
import numpy as np
from steadyfleet import Fleet, Node
from steadyfleet.internal import IS_COMPILED
from support.plant import Model, Plant
from support.timed.cases import NODES
from support.timed.quiet import quiet_case

print(IS_COMPILED)
for seed in range(14):
    settings, columns = quiet_case(seed, size=300)
    fleet = Fleet(settings)
    print(fleet.feed(*columns, names=NODES), fleet.summary(), fleet.snapshot().hex())
models = {"a": Model(7.3), "b": Model(31.7, 6.1), "c": Model(0.4)}
plant = Plant(models, {"a": 3, "b": 1, "c": 0}, servers=9, nodes={"b": Node(size=2)})
print(plant.run(900), plant.fleet.summary())
"""


@pytest.mark.skipif(not IS_COMPILED, reason="the engine is not compiled: run `make engine`")
def test_compiled_and_interpreted_runs_give_the_same_moves_and_snapshots():
    def lines(**extra):
        command, tests = [sys.executable, "-c", PROGRAM], Path(__file__).parents[1]
        return subprocess.check_output(command, env=environment(**extra), cwd=tests).splitlines()

    compiled, interpreted = lines(), lines(**INTERPRETED)
    assert (compiled[0], interpreted[0]) == (b"True", b"False")
    assert compiled[1:] == interpreted[1:] and sum(b"Move(" in line for line in compiled) > 10
