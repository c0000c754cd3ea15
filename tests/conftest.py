"""Fixtures and options for all tests."""

import signal

import pytest

from steadyfleet_pipeline.kafka import embedded
from steadyfleet_pipeline.kafka.embedded import Broker
from support import vllm
from support.clusters import SecuredBroker
from support.kafka import Workers

SERVERS = ("cluster", "secured")
"""Fixtures that are slow to start. Under `pytest -n`, all tests of each run in one process."""


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the long tests")


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: a long test, which runs only with --slow")
    # A shell's background job ignores Ctrl-C, and so would every command that a test interrupts.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if worker := getattr(config, "workerinput", None):
        # A port is chosen seconds before its server binds it, so no two processes share any.
        number, count = int(worker["workerid"].removeprefix("gw")), worker["workercount"]
        embedded.PORTS = embedded.PORTS[number % count :: count]


@pytest.hookimpl(tryfirst=True)  # before pytest-xdist reads the groups
def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]
    if hasattr(config, "workerinput"):
        _group_for_processes(items)


def _group_for_processes(items):
    """Keep tests that share a fixture together, and start with those that wait on servers.

    The many quick tests then fill the end of the run, so that all processes finish together.
    """
    groups, ranks = {}, {}
    for item in items:
        uses = getattr(item, "fixturenames", ())
        group = next((name for name in SERVERS if name in uses), item.nodeid.partition("::")[0])
        item.add_marker(pytest.mark.xdist_group(group))
        groups[item] = group
        rank = 0 if group in SERVERS else 1 if {"broker", "workers"} & set(uses) else 2
        ranks[group] = min(rank, ranks.get(group, rank))
    items.sort(key=lambda item: (ranks[groups[item]], groups[item]))


@pytest.fixture(scope="session")
def broker():
    """The address of a real broker that all tests share. Use unique topics and groups on it."""
    with Broker() as running:
        yield running.address


@pytest.fixture(scope="session")
def secured(tmp_path_factory):
    """A broker with TLS, SASL and an authorizer."""
    with SecuredBroker(tmp_path_factory.mktemp("certificates")) as running:
        yield running


@pytest.fixture(scope="session")
def metrics(tmp_path_factory):
    """A real Prometheus with vLLM's metrics."""
    with vllm.Server(tmp_path_factory.mktemp("prometheus")).serve() as running:
        yield running


@pytest.fixture
def workers(tmp_path):
    """Starts `steadyfleet run` processes, and ends them after the test."""
    with Workers(tmp_path) as started:
        yield started
