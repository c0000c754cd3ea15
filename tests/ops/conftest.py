import contextlib

import pytest

from steadyfleet_pipeline.kafka.child import Child
from support.kafka import unique
from support.kubernetes import Cluster, Namespace
from support.programs import isolated


@pytest.fixture(scope="package")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as started:
        yield started.start()


@pytest.fixture
def namespace(cluster):
    with Namespace(cluster) as made:
        yield made


@pytest.fixture
def start(tmp_path):
    """Starts a process, and ends it after the test."""
    with contextlib.ExitStack() as stack:

        def started(*words, **env):
            child = Child(list(map(str, words)), tmp_path / unique("log"), env=isolated(**env))
            stack.callback(lambda: print(words[:4], child.stop(10), child.output()[-3000:]))
            return child

        yield started
