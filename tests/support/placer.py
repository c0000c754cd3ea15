"""One intake and one placer on topics in memory, with a wall clock that the test sets."""

import json
from collections import defaultdict

from steadyfleet import Settings
from steadyfleet_pipeline.driver.definitions import FleetDefinitions
from steadyfleet_pipeline.live.audit import Audit, audit_partition
from steadyfleet_pipeline.live.intake.encoder import JournalEncoder
from steadyfleet_pipeline.live.intake.position import Position
from steadyfleet_pipeline.live.placer.recovery import published
from steadyfleet_pipeline.live.placer.transaction import IDLE_CHECKPOINT_SECONDS
from steadyfleet_pipeline.live.records import FleetReport
from steadyfleet_pipeline.live.storage import journal
from steadyfleet_pipeline.live.storage.journal import Command, SettingsUpdate
from steadyfleet_pipeline.reading.records import Record, RecordDecoder
from steadyfleet_pipeline.reading.router import Router
from steadyfleet_pipeline.reading.rules import Rules
from support.memory_log import Partition, finish

NOW, MINUTE, HOUR = 1_800_000_000_000, 60_000, 3_600_000
THEN = NOW - 10_000 * HOUR


class MemoryPipeline:
    """One input group and one journal partition. Every call ends with a commit."""

    def __init__(self, settings, partitions=1, by_field=False, costs=None):
        self.log, self.time, self.costs, self.ids = Partition(), 0, costs, iter(range(10**6))
        rules = Rules.of(allow_negative=True, **({"fleet_field": "fleet"} if by_field else {}))
        # The template makes time matter to intake, whatever the fleet's own settings are.
        timed = Settings(servers=1, demand="window:1m")
        fleets = FleetDefinitions(Router("f", by_field=by_field), {"f": settings}, timed)
        self.decode, self.encoder = RecordDecoder(rules).decode, JournalEncoder("f", fleets, [0], 1)
        self.layout, self.ends = {"t": partitions}, defaultdict(int)
        self.restart()
        self.start_worker(settings, template=settings.to_dict() if by_field else None)
        self.heartbeat(THEN, [])
        for n in range(partitions):
            self.send(self.encoder.start(f"t[{n}]", Position(offset=0, log="id"), THEN))

    def restart(self, **options):
        self.processor = self.log.processor(
            **{"now": lambda: self.time, "costs": self.costs} | options
        )
        finish(self.processor.restore())

    def send(self, writes):
        for _, value in writes:
            self.log.append("journal", value)
        return self.log.catch_up(self.processor).changes

    def order(self, entry):
        return self.send([(0, journal.encode(entry))]).replies[0]

    def start_worker(self, settings, **more):
        fleets = {"f": settings.to_dict()}
        return self.order(
            SettingsUpdate(id=str(next(self.ids)), input_group="f", fleets=fleets, **more)
        )

    def ctl(self, action, **arguments):
        return self.order(Command(id=str(next(self.ids)), fleet="f", action=action, **arguments))

    def read(self, rows, partition=0, wall=NOW):
        first, source = self.ends[partition], f"t[{partition}]"
        self.ends[partition] += len(rows)
        records = [Record(json.dumps(r).encode(), offset=n) for n, r in enumerate(rows, first)]
        self.send(
            self.encoder.add(
                source, records, self.decode(records), self.ends[partition], wall
            ).writes
        )

    def flush(self, wall, partition=0):
        """Pass on the rows that wait in the outlier filter, as intake does when it is idle."""
        if read := self.encoder.flush(f"t[{partition}]", wall):
            self.send(read.writes)

    def refresh(self):
        """Let enough time pass for the processor to report on every fleet."""
        self.time += IDLE_CHECKPOINT_SECONDS
        self.send([])

    def heartbeat(self, wall, idle=(0,), stable=True, caught_up=()):
        idle, caught_up = ([f"t[{n}]" for n in some] for some in (idle, caught_up))
        self.send(self.encoder.heartbeat(self.layout, idle, stable, wall, caught_up))

    def summary(self, fleet="f"):
        return self.processor.state.fleets[fleet].summary()

    def report(self, fleet="f"):
        checkpoint, documents = finish(published(self.log))
        return documents.get(("report", fleet), FleetReport).as_of(checkpoint)

    def moves(self):
        return [json.loads(record.value) for record in self.log.logs["moves"]]

    def audit(self):
        finish(audit_partition(self.log, self.costs or {}, result := Audit()))
        return result


def at(time, node="u", count=5):
    return [{"node": node, "time": time}] * count
