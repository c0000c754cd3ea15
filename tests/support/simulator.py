"""One seed gives one run of the real intake and placer logic through crashes and stale workers.

Workers are coroutines that stop at every step, and the seed picks which runs next and which dies.
Some runs have several events in a record.
A run either reads an old recording, or follows a wall clock on which requests arrive and ticks
are due.
"""

import json
import random
from collections import Counter
from dataclasses import replace

from steadyfleet import Fleet, Settings
from steadyfleet_pipeline.driver.definitions import FleetDefinitions
from steadyfleet_pipeline.event_time.watermarks import source_name
from steadyfleet_pipeline.live.audit import Audit, audit_partition
from steadyfleet_pipeline.live.intake.encoder import JournalEncoder
from steadyfleet_pipeline.live.intake.position import LogExtent, choose_start
from steadyfleet_pipeline.live.placer.recovery import Superseded
from steadyfleet_pipeline.live.storage.journal import Command, SettingsUpdate
from steadyfleet_pipeline.live.storage.topics import partition_of
from steadyfleet_pipeline.output.records import move_record
from steadyfleet_pipeline.reading.records import Record, RecordDecoder
from steadyfleet_pipeline.reading.router import Router
from steadyfleet_pipeline.reading.rules import Rules
from support.memory_log import Partition, Refused, finish, step

LONG_AGO = 1_400_000_000_000
NOW = 1_800_000_000_000
YEAR_2099 = 4_080_000_000_000
STEPS = 120
PERMANENT = Settings(servers=2, cost="coverage", alpha=1, beta=2)
# Time changes its moves, so they show whether the partitions were merged in order.
CLOCKED = replace(PERMANENT, min_stay="10s")
WINDOW = replace(PERMANENT, beta=1, demand="window:1m")
LIVE = Settings(
    servers=3, beta=3, capacity="2/1m", move_time="10s", deadline="40s", idle_after="90s"
)
"""`auto` demand and waking are its defaults. Its β is so large that the bound wakes few nodes."""
DECODE = RecordDecoder(Rules.of(fleet_field="fleet")).decode


class Feed:
    """Hands a processor the journal in small pieces, some of which it has processed before."""

    def __init__(self, partition, rng):
        self.partition, self.random = partition, rng

    def seek(self, offset):
        self.offset = offset

    async def fetch(self, *_):
        await step()
        start = self.offset - self.random.choice([0, 0, 2])
        records = self.partition.between("journal", start, start + self.random.randint(3, 8))
        self.offset = max([self.offset, *(record.offset + 1 for record in records)])
        return records


class Simulation:
    def __init__(self, seed):
        self.random = rng = random.Random(seed)
        self.settings = rng.choices([PERMANENT, CLOCKED, WINDOW, LIVE], [55, 28, 2, 15])[0]
        self.clocked, self.live = self.settings is not PERMANENT, self.settings is LIVE
        self.fleets = ["a", "d"] if rng.random() < 0.25 else ["a"]  # in different partitions
        self.partitions = {partition_of(name, 2): Partition() for name in self.fleets}
        self.good, self.bad = [], 0
        self.input = {source_name("t", n): [] for n in range(rng.choice([1, 1, 2, 3]))}
        """Each input partition's records, each with the wall time at which it is written."""
        self.fill()
        self.committed, self.delayed, self.actors, self.states = {}, [], [], {}
        self.wall, self.time, self.generation = NOW, 0, 0
        self.calm = self.commanded = False
        for name in self.fleets:
            update = SettingsUpdate(
                id=name, input_group="a", fleets={name: self.settings.to_dict()}
            )
            self.partitions[partition_of(name, 2)].write(update)

    def fill(self):
        rng, time = self.random, NOW if self.live else LONG_AGO
        # Live requests may overtake one another by 2 s, so these are further apart.
        gaps = [3000, 3000, 9000, 120_000] if self.live else [1, 500, 9000, 9000, 900_000]
        outlier = self.clocked and rng.random() < 0.5
        batched, last = rng.random() < 0.4, None
        for _ in range(rng.randint(8, 18)):
            joins = batched and last and rng.random() < 0.6
            records = last if joins else rng.choice(list(self.input.values()))
            last = records
            time += 1 if joins and self.live else rng.choice(gaps)
            row = {"fleet": rng.choice(self.fleets), "node": rng.choice("uuvwx"), "time": time}
            value = json.dumps(row).encode()
            if rng.random() < 0.1:
                value, self.bad = b"{", self.bad + 1
            elif outlier and rng.random() < 0.1:
                value = json.dumps(row | {"time": YEAR_2099}).encode()
                outlier, self.bad = False, self.bad + 1
                # A record's events are put in time order, so this one would not stay in its place.
                joins, last = False, None
            else:
                self.good.append(row)
            # Compaction and transaction markers leave gaps among the offsets.
            offset = (records[-1][1].offset if records else 0) + rng.choice([1, 1, 1, 3])
            if joins and value != b"{" != records[-1][1].value:
                _, begun = records.pop()
                value, offset = begun.value + b"\n" + value, begun.offset
            records.append((time, Record(value, offset=offset)))

    def unlucky(self, chance=0.04):
        return not self.calm and self.random.random() < chance

    async def intake(self):
        self.generation += 1
        generation, rng = self.generation, self.random
        fleets = FleetDefinitions(Router("a", by_field=True), {"a": self.settings})
        encoder = JournalEncoder("a", fleets, list(self.partitions), 2)
        topics, unread = {"t": len(self.input)}, {}
        writes = encoder.heartbeat(topics, [], False, self.wall)
        for source, records in self.input.items():
            extent = LogExtent(
                "id", len(self.input), 0, records[-1][1].offset + 1 if records else 0
            )
            position = choose_start(self.committed.get(source), None, extent, latest=False).position
            writes += encoder.start(source, position, self.wall)
            unread[source] = [each for each in records if each[1].offset >= position.offset]
        last_heartbeats = 0
        while last_heartbeats < 3:
            await self.deliver(writes)
            if generation == self.generation and rng.random() < 0.4:
                await step()
                for source in self.input:
                    position = encoder.position(source)
                    self.committed[source] = position.offset, position.metadata()
            self.wall += rng.choice([500, 5000, 40_000]) if self.live else 0
            written = {s: [r for at, r in unread[s] if at <= self.wall] for s in unread}
            idle, writes = [source for source in unread if not written[source]], []
            if len(idle) < len(unread):
                source = rng.choice([source for source in unread if written[source]])
                records = written[source][: rng.randint(1, 20 if self.calm else 6)]
                unread[source], end = unread[source][len(records) :], records[-1].offset + 1
                writes = encoder.add(source, records, DECODE(records), end, self.wall).writes
            elif not any(unread.values()):
                last_heartbeats += 1
            if last_heartbeats or rng.random() < (0.7 if self.live else 0.2):
                for source in idle:
                    writes += done.writes if (done := encoder.flush(source, self.wall)) else []
                writes += encoder.heartbeat(topics, idle, True, self.wall)
        await self.deliver(writes)

    async def deliver(self, writes):
        """A write may be lost, repeated or delayed. Later ones still go out, as with aiokafka."""
        await step()
        failed = False
        for number, value in writes:
            if self.unlucky():
                failed = True
                if self.random.random() < 0.5:
                    self.delayed.append((number, value))
                continue
            self.partitions[number].append("journal", value)
            if self.unlucky(0.1):
                self.delayed.append((number, value))
        # On a live clock intake stops at a failed write, as the real one does: otherwise the gap
        # would last long enough to be a loss.
        if failed and (self.random.random() < 0.5 or self.live):
            raise Refused("a write was not confirmed")
        self.generation += failed  # This intake goes on sending, but never commits again.

    def placer(self, partition):
        processor = partition.processor(now=lambda: self.time, fails=self.unlucky)
        return processor.run(Feed(partition, self.random))

    def command(self):
        rng, name = self.random, self.random.choice(self.fleets)
        action = rng.choice(["pause", "resume", "resize", "drain", "undrain"])
        command = Command(
            id=str(rng.random()), fleet=name, action=action, node="u", count=rng.randint(1, 3)
        )
        self.partitions[partition_of(name, 2)].write(*[command] * rng.choice([1, 2]))
        self.commanded = True

    def run(self):
        rng, partitions = self.random, list(self.partitions.values())
        actors = self.actors
        actors += [self.intake(), *map(self.placer, partitions)]
        with_commands = rng.random() < 0.3
        for _ in range(STEPS * (2 if self.live else 1)):
            self.time += rng.choice([0, 0, 0.01, 0.4])
            luck = rng.random()
            if luck < 0.015:
                actors.append(self.intake())
            elif luck < 0.045 or not actors:
                actors.append(
                    self.placer(rng.choice(partitions))
                )  # The previous one keeps running.
            elif luck < 0.06:
                actors.pop(rng.randrange(len(actors))).close()
            elif luck < 0.09 and self.delayed:
                number, value = self.delayed.pop(rng.randrange(len(self.delayed)))
                self.partitions[number].append("journal", value)
            elif 0.09 <= luck < 0.1:
                rng.choice(partitions).compact(rng.choice(["heads", "state"]))
            elif 0.1 <= luck < 0.115 and with_commands:
                self.command()
            else:
                actor = rng.choice(actors)
                try:
                    actor.send(None)
                except (StopIteration, Refused, Superseded):
                    actors.remove(actor)
        self.calm = True
        finish(self.intake())
        for number, value in self.delayed:
            self.partitions[number].append("journal", value)
        for number, partition in self.partitions.items():
            processor = partition.processor(now=lambda: self.time)
            finish(processor.restore())
            partition.catch_up(processor)
            self.states[number] = processor.state

    def check(self, name):
        """Check one fleet's results. Returns which features of a live run they show."""
        partition, state = (each[partition_of(name, 2)] for each in (self.partitions, self.states))
        moves = [json.loads(record.value) for record in partition.logs["moves"]]
        assert [m["seq"] for m in moves] == list(range(1, len(moves) + 1)), "moves repeat"
        summary, record, _ = state.fleet_set.describe(name)
        rows = [row for row in self.good if row["fleet"] == name]
        counted = record["requests"], record["rejected"]
        assert counted == (len(rows), self.bad if name == "a" else 0), "requests miscounted"
        if self.settings in (PERMANENT, CLOCKED):
            assert +Counter(summary.demand) == Counter(row["node"] for row in rows)
        if (self.clocked or len(self.input) == 1) and not self.commanded and rows:
            fleet, times = Fleet(self.settings, name), [row["time"] for row in rows]
            undisturbed = fleet.feed([row["node"] for row in rows], times=times)
            undisturbed += fleet.advance(summary.time)
            assert moves == [move_record(move) for move in undisturbed], "moves differ"
        else:
            finish(audit_partition(partition, {}, result := Audit()))
            assert (result.differences, result.compared) == ([], len(moves)), "moves differ"
        if not (self.live and rows):
            return set()
        seen = {"tick": summary.time > rows[-1]["time"], "missed": summary.missed_total > 0}
        return {*filter(seen.get, seen), *summary.moves_by_reason}


def simulate(seed):
    simulation = Simulation(seed)
    try:
        simulation.run()
        return set().union(*map(simulation.check, simulation.fleets))
    except Exception as error:
        raise AssertionError(f"{error} (repeat it with SIMULATOR_SEED={seed})") from error
    finally:
        for actor in simulation.actors:
            actor.close()
