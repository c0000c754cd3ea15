import pytest

from support.clusters import SecuredBroker


@pytest.fixture(scope="session")
def secured(tmp_path_factory):
    with SecuredBroker(tmp_path_factory.mktemp("certificates")) as running:
        yield running
