"""Defaults, and the settings and requests that a fleet refuses."""

import ast
import math
import sys
from pathlib import Path

import pytest

import steadyfleet
from steadyfleet import Fleet, Node, Settings, SettingsError


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({}, {"alpha": "1.1", "beta": "1", "cost": "latency", "demand": "permanent"}),
        (
            {"capacity": "4/1h"},
            {"alpha": "1", "wake": "auto", "cost": "shortfall", "demand": "auto", "interval": "1h"},
        ),
        ({"capacity": "50/s"}, {"beta": "1185.854", "capacity": "3000/1m", "interval": "1m"}),
        ({"capacity": "50/s", "servers": 16}, {"beta": "480"}),
        ({"capacity": "50/s", "servers": 400}, {"beta": "3750"}),
        ({"capacity": "50/s", "demand": "permanent"}, {"beta": "1200"}),
        ({"capacity": "1/s", "move_time": "5m"}, {"min-stay": "5m"}),
        ({"capacity": "1/s", "row_span": "10m"}, {"interval": "10m"}),
        ({"capacity": 4, "demand": "inflight"}, {"expire-after": "6h"}),
        ({"capacity": "1/1d", "interval": "6h"}, {"beta": "1", "capacity": "0.25/6h"}),
        ({"capacity": 4, "demand": "inflight"}, {"alpha": "1.1", "cost": "latency"}),
        ({"epsilon": 0.5}, {"alpha": "1", "beta": "160"}),
        ({"epsilon": 1000}, {"alpha": "1", "beta": "1"}),
    ],
)
def test_defaults(given, expected):
    assert Settings(**{"servers": 40} | given).in_effect().items() >= expected.items()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"servers": 0}, "servers must be a whole number from 1 to 1,000,000"),
        ({"servers": 10**9}, "servers must be"),
        ({"servers": 2.5}, "servers must be"),
        ({"servers": True}, "servers must be"),
        ({"alpha": 0.9}, r"condition \(1\)"),
        ({"alpha": 1.5, "beta": 0.5}, r"condition \(1\)"),
        ({"alpha": 3, "beta": -1}, r"condition \(1\)"),
        ({"alpha": math.nan}, "alpha must be a finite number"),
        ({"beta": "1e999999999"}, "beta must be a number between"),
        ({"beta": "1/0"}, "beta must be a finite number"),
        ({"beta": "1,5"}, "beta must be a number"),
        ({"epsilon": 0}, "epsilon must be above 0"),
        ({"epsilon": 1, "beta": 2}, "Give either"),
        ({"epsilon": 1, "capacity": "4/1s"}, "permanent demand, not auto"),
        ({"cost": "cheap"}, "cost must be coverage, latency"),
        ({"cost": "overflow"}, "needs a capacity"),
        ({"capacity": 4}, "has no unit"),
        ({"capacity": "0/1s"}, "above 0"),
        ({"capacity": "4/0s"}, "a rate such as"),
        ({"capacity": "4/10"}, "a rate such as"),
        ({"capacity": "4/1s", "demand": "inflight"}, "with no unit"),
        ({"demand": "window"}, "with its duration"),
        ({"demand": "auto:1h"}, "demand must be"),
        ({"demand": "decay:10"}, "a duration with a unit"),
        ({"demand": "decay:1M"}, "a duration with a unit"),
        ({"demand": "seasonal:1m"}, "2m or more"),
        ({"interval": "1ms"}, "at least 1s"),
        ({"timezone": "Mars/Olympus"}, "timezone must be"),
        ({"timezone": "../../etc/passwd"}, "timezone must be"),
        ({"capacity": "4/1s", "utilization": 70}, "at most 1"),
        ({"utilization": 0.7}, "no effect on the cost latency"),
        ({"placement": {"a": 3, "b": 2}}, "holds 5 servers, but there are only 4"),
        ({"charge_moves": "false"}, "True or False"),
        ({"nodes": {"a": {"min": 1}}}, "must be a Node"),
        ({"charge_moves": True}, "Give a placement"),
        ({"placement": {"a": -1}}, "placement of 'a'"),
        ({"placement": {"": 1}}, "name must be text"),
        ({"nodes": {"a": Node(min=3), "b": Node(min=2)}}, "minimums add up to 5"),
        ({"nodes": {"a": Node(min=3, max=2)}}, "'a': min 3 is above max 2"),
        ({"nodes": {"a": Node(priority=0)}}, "'a': priority must be above 0"),
        ({"capacity": "4/1s", "nodes": {"a": Node(capacity=2)}}, "'a': capacity 2 has no unit"),
    ],
)
def test_settings_that_cannot_be_met(given, message):
    with pytest.raises(SettingsError, match=message):
        Settings(**{"servers": 4, **given})


@pytest.mark.parametrize(
    "arguments",
    [
        {"weights": [1, math.nan]},
        {"weights": [1, math.inf]},
        {"weights": [1, 1e308]},
        {"weights": [1, -1]},
        {"weights": [1]},
        {"times": [0, 10**18]},
        {"times": [0.5, 1.5]},
        {"nodes": "ab"},
        {"nodes": ["a", ""]},
        {"nodes": ["a", None]},
        {"nodes": ["a", "x" * 1025]},
        {"nodes": [0, 2], "names": ["a", "b"]},
        {"nodes": [0, -1], "names": ["a", "b"]},
    ],
    ids=lambda arguments: str(arguments)[:40],
)
def test_a_bad_request_leaves_the_fleet_as_it_was(arguments):
    fleet = Fleet(Settings(servers=2, nodes={"c": Node(min=1)}))
    before = fleet.snapshot()
    with pytest.raises(ValueError, match="must be"):
        fleet.feed(**{"nodes": ["a", "b"], **arguments})
    assert fleet.snapshot() == before


def test_a_rate_needs_times():
    with pytest.raises(ValueError, match="need each request's time"):
        Fleet(Settings(servers=2, capacity="1/1s")).request("a")


def test_core_imports_nothing_that_touches_the_world():
    banned = {"asyncio", "io", "logging", "os", "pathlib", "random", "socket", "sys", "time"}
    libraries = {"steadyfleet", "numpy", "librt", "mypy_extensions"}
    for path in Path(steadyfleet.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [getattr(node, "module", None) or alias.name for alias in node.names]
                for top in {name.partition(".")[0] for name in names}:
                    assert top in libraries | sys.stdlib_module_names - banned, path
