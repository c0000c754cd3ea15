import contextlib

import pytest

from steadyfleet_pipeline.apply.targets.kubernetes import KubernetesTarget
from steadyfleet_pipeline.apply.targets.watch import WatchingApi
from steadyfleet_pipeline.kafka.child import Child
from steadyfleet_pipeline.settings.apply_options import KubernetesOptions, workload
from steadyfleet_pipeline.settings.config import Config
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


@pytest.fixture
async def connect(namespace):
    async with contextlib.AsyncExitStack() as stack:

        def target(*listed, kubeconfig=namespace.kubeconfig, count_gpus=False, pools=(), **given):
            client = WatchingApi(str(kubeconfig), None)
            stack.push_async_callback(client.close)
            given = {name.replace("_", "-"): value for name, value in given.items()}
            given["workload"] = list(map(workload, listed))
            options = Config({}, given).read(KubernetesOptions)
            return KubernetesTarget(client, "default", options, count_gpus, dict(pools))

        yield target
