"""Fixtures and options for all tests."""

import pytest

from steadyfleet_pipeline.kafka.embedded import Broker
from support.clusters import SecuredBroker
from support.kafka import Workers


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the long fault tests")


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: a long test, which runs only with --slow")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]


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


@pytest.fixture
def workers(tmp_path):
    """Starts `steadyfleet run` processes, and ends them after the test."""
    with Workers(tmp_path) as started:
        yield started
