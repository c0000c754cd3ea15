"""Servers behind a hook, the processes that drive them, and faults, on a simulated clock."""

import asyncio
import json
import random
from collections import Counter, deque

from steadyfleet_pipeline.apply import handover
from steadyfleet_pipeline.apply.lock import Term
from steadyfleet_pipeline.apply.reconciler import Reconciler
from steadyfleet_pipeline.apply.targets.base import CallFailed, CallNotMade, CallUnanswered
from steadyfleet_pipeline.apply.targets.hooks import Hook

CONFIRM, TIMEOUT, SESSION = 4, 10, 2


class Servers:
    """What really runs. Each node's servers are the times at which they are ready, or gone."""

    def __init__(self, counts, sizes, chance):
        self.sizes, self.chance, self.now = sizes, chance, 0
        self.live = {node: [0] * count for node, count in counts.items()}
        self.stopping = {node: [] for node in counts}
        self.stuck, self.stopped, self.peak = set(), Counter(), 0

    def set(self, node, servers):
        live = self.live[node]
        while len(live) > servers:
            self.stopped[node] += live.pop() <= self.now
            self.stopping[node].append(self.now + self.chance.randint(1, 6))
        live += [self.now + self.chance.randint(1, 4) for _ in range(servers - len(live))]
        self.peak = max(self.peak, sum(self.sizes[n] * self.count(n) for n in self.live))

    def count(self, node):
        return len(self.live[node]) + len(self.stopping[node])

    def ready(self):
        return {node: sum(at <= self.now for at in live) for node, live in self.live.items()}

    def tick(self):
        self.now += 1
        for node, live in self.live.items():
            self.stopping[node] = [at for at in self.stopping[node] if at > self.now]
            if node in self.stuck:
                live[:] = [at + (at >= self.now) for at in live]

    def answer(self):
        ready = self.ready()
        return {node: {"servers": self.count(node), "ready": ready[node]} for node in self.live}


class Process:
    """One `apply`, with its side of the lock and its own view of the fleet."""

    name = "the hook"

    def __init__(self, world):
        self.world, self.lock = world, self
        self.note, self._term, self._stored = {}, None, None
        self.frozen_until = self.cut_off_until = self.valid_until = 0
        self.other_acts = self.unreachable = False
        self.desired = world.fleet.desired
        observer = _Observer(world) if world.observed else None
        times = {"confirm": CONFIRM, "clock": lambda: world.servers.now}
        hook = Hook("f", world.listed, self, TIMEOUT, observer, **times)
        self.reconciler = Reconciler(self, hook, max_moves=world.parallel, timeout=TIMEOUT, **times)

    def __getattr__(self, command):
        return getattr(self.world.fleet, command)

    @property
    def term(self):
        return self._term if self.world.servers.now < self.valid_until else None

    def keep(self, term, note):
        self.note = note if term is self._term else self.note

    async def store(self, term):
        if self.term is not term or self.world.servers.now < self.cut_off_until:
            return False
        self.world.stored = self._stored = self.note
        return True

    def renew(self):
        world, now = self.world, self.world.servers.now
        if now < self.cut_off_until:
            return
        self.desired = world.fleet.desired
        self.other_acts = world.holder is not self and now <= world.holder_seen + SESSION
        if not self.other_acts:
            if self.term is None and world.stored != self._stored:
                self._term = Term(handover.decode(handover.encode(world.stored)))
                self.note = self._term.inherited
            world.holder, world.holder_seen, self.valid_until = self, now, now + SESSION
            world.stored = self._stored = self.note

    def kill(self):
        for task in self.reconciler._calls:
            task.cancel()
            task.add_done_callback(lambda task: task.cancelled() or task.exception())

    async def __call__(self, values, body, timeout):
        """The hook itself. What it has begun goes on if the process is killed or frozen."""
        world, servers, node = self.world, self.world.servers, values["node"]
        fault = world.happens(0.25) and world.chance.choice(["down", "no", "but", "lost", "slow"])
        if fault == "down":
            raise CallNotMade("refused")
        if fault == "no":
            raise CallFailed("failed before it acted")
        acts_at = servers.now + (
            world.chance.randrange(TIMEOUT) if fault in ("lost", "slow") else 0
        )
        world.begin(acts_at, node, values["servers"])
        if fault == "lost":
            raise CallUnanswered("killed, but it will act")
        while servers.now < max(acts_at, self.frozen_until) or (
            servers.stopping[node] and not world.observed
        ):
            await world.ticked.wait()
        if fault == "but":
            raise CallFailed("failed after it had acted")
        return b""


class _Observer:
    name = "the observer"

    def __init__(self, world):
        self.world = world

    async def __call__(self, values, body, timeout):
        if self.world.answer is None:
            raise CallFailed("down")
        return self.world.answer


class World:
    """Faults happen while `faulty`. Wrong and late answers last for less than CONFIRM."""

    def __init__(self, seed, fleet, sizes, observed, listed, parallel):
        self.chance, self.fleet, self.faulty = random.Random(seed), fleet, False
        self.observed, self.parallel = observed, parallel
        self.listed = list(sizes) if listed or not observed else []
        self.pool = fleet.desired.goal.servers
        self.servers = Servers(fleet.desired.goal.placement, sizes, self.chance)
        self.holder, self.holder_seen, self.stored = None, -99, {}
        self.ticked, self.history = asyncio.Event(), deque(maxlen=CONFIRM - 1)
        self._effects, self._calls, self._latest = [], 0, Counter()
        self._fault, self._fault_until, self._left_out = None, 0, {}
        self.processes = [Process(self) for _ in range(self.chance.randint(1, 2))]

    def happens(self, probability):
        return self.faulty and self.chance.random() < probability

    def begin(self, at, node, servers):
        self._calls += 1
        self._effects.append((at, self._calls, node, servers))
        self._act()

    def _act(self):
        due = sorted(each for each in self._effects if each[0] <= self.servers.now)
        self._effects = [each for each in self._effects if each[0] > self.servers.now]
        for _, number, node, servers in due:
            # A late call that overrules a newer one may start servers. If it stopped some, no
            # answer could show that they are stopping, and so nothing could keep to the pool.
            if number > self._latest[node] or servers > len(self.servers.live[node]):
                self.servers.set(node, servers)
            self._latest[node] = max(number, self._latest[node])

    @property
    def is_at_rest(self):
        return not self._effects and not any(self.servers.stopping.values())

    def _answer(self):
        now, chance = self.servers.now, self.chance
        self.history.append(nodes := self.servers.answer())
        if now >= self._fault_until + CONFIRM and self.happens(0.5):
            self._fault = chance.choice(["any", "high", "late", "pool", "no pool", "down"])
            longest = {"any": 1, "no pool": 12, "down": 6, "late": 8}.get(self._fault, CONFIRM - 1)
            self._fault_until, self._wrong = now + chance.randint(1, longest), chance.randint(1, 40)
        fault, pool = now < self._fault_until and self._fault, self.pool
        if fault == "down":
            return None
        if fault == "late":
            nodes = chance.choice(self.history)
        elif fault == "any":
            nodes = {node: chance.choice([0, chance.randint(0, 6)]) for node in nodes}
        elif fault == "high":
            nodes = {n: c["servers"] + self._wrong for n, c in nodes.items()} | {"ghost": 3}
        elif fault in ("pool", "no pool"):
            pool = self._wrong if fault == "pool" else 0
        if self.happens(0.08):
            self._left_out[chance.choice(list(self.servers.live))] = now + chance.randint(1, 12)
        nodes = {n: count for n, count in nodes.items() if now >= self._left_out.get(n, 0)}
        return json.dumps({"pool": pool, "nodes": nodes}).encode()

    async def tick(self):
        """One second, with a round of each process that runs. Returns the holder's result."""
        self.servers.tick()
        self._act()
        self.ticked.set()
        self.ticked.clear()
        await asyncio.sleep(0)
        now, self.answer, result = self.servers.now, self._answer(), None
        if self.happens(0.05):
            self.servers.stuck ^= {self.chance.choice(list(self.servers.live))}
        for number, process in enumerate(self.processes):
            if self.happens(0.04):
                process.kill()
                self.processes[number] = process = Process(self)
            elif self.happens(0.03):
                process.frozen_until = now + self.chance.randint(1, 8)
            elif self.happens(0.03):
                process.cut_off_until = now + self.chance.randint(1, 8)
            if now < process.frozen_until:
                continue
            process.renew()
            if process.other_acts and now % 4:
                continue  # A standby looks less often.
            try:
                found = await process.reconciler.run_round()
            except CallFailed:  # It exits if its first observation fails, and is started again.
                self.processes[number] = Process(self)
                continue
            await asyncio.sleep(0)
            result = found if process.term else result
        return result
