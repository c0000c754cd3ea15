import pytest

from support import exporters, vllm


@pytest.fixture(scope="session")
def episodes(tmp_path_factory):
    """A real Prometheus that holds what the exporters really write."""
    folder, minutes = tmp_path_factory.mktemp("episodes"), exporters.SLOT * len(exporters.EPISODES)
    with vllm.Server(folder, samples=exporters.exposition, minutes=minutes).serve() as running:
        yield running
