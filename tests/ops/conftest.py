import pytest

from support.kubernetes import Cluster, Namespace


@pytest.fixture(scope="package")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as started:
        yield started.start()


@pytest.fixture
def namespace(cluster):
    with Namespace(cluster) as made:
        yield made
