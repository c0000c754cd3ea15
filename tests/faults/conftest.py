import pytest

from support.kafka import create_topic, unique


class Pipeline:
    """One group's workers on a topic of its own."""

    def __init__(self, broker, workers, partitions, login, **topic):
        self.broker, self.group = broker, unique("g")
        self.topic = create_topic(broker, partitions, **topic)
        self._workers = workers
        self._flags, self._variables = login or (["--broker", broker], {})

    def start(self, *words, env=None, **options):
        """Start a worker, with four servers unless the words say otherwise."""
        own = ["--topic", self.topic, "--group", self.group, "--servers", 4]
        own += ["--partitions", 3 if "--fleet-field" in words else 1]  # One fleet uses only one.
        env = self._variables | (env or {})
        return self._workers.start(*self._flags, *own, *words, env=env, **options)


@pytest.fixture
def pipeline(workers):
    """Makes a `Pipeline` on the broker that it is given."""
    return lambda broker, partitions=1, login=None, **topic: Pipeline(
        broker, workers, partitions, login, **topic
    )
