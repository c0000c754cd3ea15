import json

import pytest

from support.command import in_process
from support.kafka import read_json, unique


class Pipeline:
    def __init__(self, broker, workers):
        self.broker, self.workers, self.group = broker, workers, unique("g")
        self.where = ("--broker", broker, "--group", self.group)

    def start(self, *words, partitions=1):
        return self.workers.start(*self.where, "--partitions", partitions, *words)

    def ctl(self, *words, **options):
        return in_process("ctl", *self.where, *words, **options)

    def status(self, *words):
        return json.loads(in_process("status", *self.where, "--json", *words).stdout)

    def moves(self):
        return read_json(self.broker, f"{self.group}.moves")

    def audit(self):
        in_process("replay", f"kafka://{self.broker}/{self.group}.journal")


@pytest.fixture
def pipeline(broker, workers):
    return Pipeline(broker, workers)
