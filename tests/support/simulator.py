"""One seed, one run of the real intake and placer logic through crashes and stale workers.

Workers are coroutines that stop at every step, and the seed picks who goes next and who dies.
"""

import json
import random
from collections import Counter
from dataclasses import replace

from steadyfleet import Fleet, Settings
from steadyfleet_pipeline.live.audit import Audit, audit_partition
from steadyfleet_pipeline.live.intake.intake import Intake
from steadyfleet_pipeline.live.intake.position import Extent, choose_start
from steadyfleet_pipeline.live.placer.recovery import Superseded, published
from steadyfleet_pipeline.live.records import Report
from steadyfleet_pipeline.live.storage.journal import Command, Plan, source_name
from steadyfleet_pipeline.live.storage.topics import shard_of
from steadyfleet_pipeline.output.records import move_record
from steadyfleet_pipeline.reading.records import Record, RecordDecoder
from steadyfleet_pipeline.reading.router import Router
from steadyfleet_pipeline.reading.rules import Rules
from support.memory_log import Partition, Refused, finish, step

START = 1_400_000_000_000
WALL = 1_800_000_000_000
YEAR_2099 = 4_080_000_000_000
STEPS = 120
PERMANENT = Settings(servers=2, cost="coverage", alpha=1, beta=2)
# Time bears on its moves, so they show whether the partitions were merged in order.
CLOCKED = replace(PERMANENT, min_stay="10s")
WINDOW = replace(PERMANENT, beta=1, demand="window:1m")
DECODE = RecordDecoder(Rules.of(fleet_field="fleet")).decode


class Simulation:
    def __init__(self, seed):
        self.random = rng = random.Random(seed)
        self.settings = rng.choices([PERMANENT, CLOCKED, WINDOW], [66, 33, 1])[0]
        self.clocked = self.settings is not PERMANENT
        self.fleets = ["a", "d"] if rng.random() < 0.25 else ["a"]  # one in each of two shards
        self.shards = {shard_of(name, 2): Partition() for name in self.fleets}
        self.good, self.bad = [], 0
        self.input = {source_name("t", n): [] for n in range(rng.choice([1, 1, 2, 3]))}
        self.fill()
        self.committed, self.delayed, self.actors = {}, [], []
        self.time, self.calm, self.commanded, self.generation = 0, False, False, 0
        for name in self.fleets:
            plan = Plan(id=name, reader="a", fleets={name: self.settings.to_dict()})
            self.shards[shard_of(name, 2)].write(plan)

    def fill(self):
        rng, time = self.random, START
        outlier = self.clocked and rng.random() < 0.5
        for _ in range(rng.randint(8, 18)):
            records = rng.choice(list(self.input.values()))
            time += rng.choice([1, 500, 9000, 9000, 900_000])
            row = {"fleet": rng.choice(self.fleets), "node": rng.choice("uuvwx"), "time": time}
            value = json.dumps(row).encode()
            if rng.random() < 0.1:
                value, self.bad = b"{", self.bad + 1
            elif outlier and rng.random() < 0.1:
                value = json.dumps(row | {"time": YEAR_2099}).encode()
                outlier, self.bad = False, self.bad + 1
            else:
                self.good.append(row)
            # Compaction and transaction markers leave gaps among the offsets.
            offset = (records[-1].offset if records else 0) + rng.choice([1, 1, 1, 3])
            records.append(Record(value, offset=offset))

    def unlucky(self, chance=0.04):
        return not self.calm and self.random.random() < chance

    async def intake(self):
        self.generation += 1
        generation, rng = self.generation, self.random
        router = Router("a", by_field=True)
        intake = Intake("a", DECODE, router, list(self.shards), 2, self.clocked)
        layout, unread = {"t": len(self.input)}, {}
        writes = intake.beat(layout, [], False, WALL)
        for source, records in self.input.items():
            extent = Extent("id", len(self.input), 0, records[-1].offset + 1 if records else 0)
            position = choose_start(self.committed.get(source), None, extent, latest=False).position
            writes += intake.start(source, position, WALL)
            unread[source] = [record for record in records if record.offset >= position.offset]
        beats = 0
        while beats < 3:
            await self.deliver(writes)
            if generation == self.generation and rng.random() < 0.4:
                await step()
                for source in self.input:
                    position = intake.position(source)
                    self.committed[source] = position.offset, position.metadata()
            quiet, writes = [source for source in unread if not unread[source]], []
            if len(quiet) < len(unread):
                source = rng.choice([source for source in unread if unread[source]])
                count = rng.randint(1, 20 if self.calm else 6)
                records, unread[source] = unread[source][:count], unread[source][count:]
                writes = intake.read(source, records, records[-1].offset + 1, WALL).writes
            else:
                beats += 1
            if beats or rng.random() < 0.2:
                for source in quiet:
                    writes += read.writes if (read := intake.settle(source, WALL)) else []
                writes += intake.beat(layout, quiet, True, WALL)
        await self.deliver(writes)

    async def deliver(self, writes):
        """A write may be lost, repeated or delayed. Later ones still go out, as with aiokafka."""
        await step()
        failed = False
        for shard, value in writes:
            if self.unlucky():
                failed = True
                if self.random.random() < 0.5:
                    self.delayed.append((shard, value))
                continue
            self.shards[shard].append("journal", value)
            if self.unlucky(0.1):
                self.delayed.append((shard, value))
        if failed and self.random.random() < 0.5:
            raise Refused("a write was not confirmed")
        self.generation += failed  # It goes on sending, but never commits again.

    async def placer(self, partition):
        owner = partition.owner(now=lambda: self.time, fails=self.unlucky)
        await owner.take_over()
        while True:
            # The consumer may hand over records that were folded before.
            start = owner.shard.offset - self.random.choice([0, 0, 2])
            await owner.fold(partition.between("journal", start, start + self.random.randint(3, 8)))
            if owner.shard.outbox.moves or (self.unlucky(0.1) and owner.due()):
                await owner.commit()
            await step()

    def command(self):
        rng, name = self.random, self.random.choice(self.fleets)
        action = rng.choice(["pause", "resume", "resize", "drain", "undrain"])
        command = Command(
            id=str(rng.random()), fleet=name, action=action, node="u", count=rng.randint(1, 3)
        )
        self.shards[shard_of(name, 2)].write(*[command] * rng.choice([1, 2]))
        self.commanded = True

    def run(self):
        rng, shards = self.random, list(self.shards.values())
        actors = self.actors
        actors += [self.intake(), *map(self.placer, shards)]
        orders = rng.random() < 0.3
        for _ in range(STEPS):
            self.time += rng.choice([0, 0, 0.01, 0.4])
            luck = rng.random()
            if luck < 0.015:
                actors.append(self.intake())
            elif luck < 0.045 or not actors:
                actors.append(self.placer(rng.choice(shards)))  # The one before lives on, stale.
            elif luck < 0.06:
                actors.pop(rng.randrange(len(actors))).close()
            elif luck < 0.09 and self.delayed:
                shard, value = self.delayed.pop(rng.randrange(len(self.delayed)))
                self.shards[shard].append("journal", value)
            elif 0.09 <= luck < 0.1:
                rng.choice(shards).compact(rng.choice(["heads", "state"]))
            elif 0.1 <= luck < 0.115 and orders:
                self.command()
            else:
                actor = rng.choice(actors)
                try:
                    actor.send(None)
                except (StopIteration, Refused, Superseded):
                    actors.remove(actor)
        self.calm = True
        finish(self.intake())
        for shard, value in self.delayed:
            self.shards[shard].append("journal", value)
        for partition in shards:
            owner = partition.owner(now=lambda: self.time)
            finish(owner.take_over())
            partition.catch_up(owner)

    def check(self):
        for name in self.fleets:
            partition = self.shards[shard_of(name, 2)]
            moves = [json.loads(record.value) for record in partition.logs["moves"]]
            assert [m["seq"] for m in moves] == list(range(1, len(moves) + 1)), "moves repeat"
            summary = finish(published(partition))[1].get(("report", name), Report).summary
            rows = [row for row in self.good if row["fleet"] == name]
            counted = summary["requests"], summary["rejected"]
            assert counted == (len(rows), self.bad if name == "a" else 0), "requests miscounted"
            if self.settings is not WINDOW:
                assert +Counter(summary["demand"]) == Counter(row["node"] for row in rows)
            if (self.clocked or len(self.input) == 1) and not self.commanded:
                nodes, times = [row["node"] for row in rows], [row["time"] for row in rows]
                undisturbed = Fleet(self.settings, name).feed(nodes, times=times) if rows else []
                assert moves == [move_record(move) for move in undisturbed], "moves differ"
            else:
                result = Audit()
                finish(audit_partition(partition, {}, result))
                assert (result.differences, result.compared) == ([], len(moves)), "moves differ"


def simulate(seed):
    simulation = Simulation(seed)
    try:
        simulation.run()
        simulation.check()
    except Exception as error:
        raise AssertionError(f"{error} (repeat it with SIMULATOR_SEED={seed})") from error
    finally:
        for actor in simulation.actors:
            actor.close()
