"""What the fault tests and the soak share: load, a network that can fail, and the final check."""

import asyncio
import contextlib
import itertools
import socket
import threading
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from steadyfleet_pipeline.kafka.embedded import HOST, Broker, free_port
from steadyfleet_pipeline.kafka.writer import writing
from steadyfleet_pipeline.live.audit import audit
from steadyfleet_pipeline.live.client import Client
from support import senders
from support.kafka import PATIENCE, connect, create_topic, finish, read_json, wait_until

LOAD_SETTINGS = ("--fleet-field", "fleet", "--servers", 30, "--alpha", 1, "--beta", 1)
"""Settings under which a `Load` keeps servers moving."""


class Load(contextlib.AbstractContextManager):
    """Sends seeded requests from a thread, `rate` a second up to `total`, and keeps its own count.

    One record in a thousand, on top of these, is broken.
    """

    NODES = 12

    def __init__(self, broker, topic, fleets=8, rate=3000, total=10**12, seed=1):
        self.fleets = [f"f{number:03}" for number in range(fleets)]
        self.rate, self.total = rate, total
        self.counts = np.zeros((fleets, self.NODES), dtype=np.int64)
        self.broken = 0
        self._random = np.random.default_rng(seed)
        self._pool = ThreadPoolExecutor(1)
        self._sending = self._pool.submit(asyncio.run, self._send(connect(broker), topic))

    @property
    def sent(self):
        return int(self.counts.sum())

    def finish(self):
        """Wait until the broker has `total` requests."""
        self._sending.result()
        self._pool.shutdown()

    def __exit__(self, *_):
        self.total = 0
        self.finish()

    async def _send(self, connection, topic):
        values = [
            f'{{"fleet":"{fleet}","node":"n{node}"}}'.encode()
            for fleet in self.fleets
            for node in range(self.NODES)
        ]
        hot, heat, rounds = None, 0, itertools.count()
        async with writing(connection, topic) as writer:
            while (left := self.total - self.sent) > 0:
                due = time.monotonic() + 0.1
                count = min(max(int(self.rate / 10), 1), left)
                # Demand that lasts for good gets ever harder to shift, so hot spots last longer.
                if heat <= 0:
                    hot = self._random.integers(self.NODES, size=len(self.fleets))
                    heat = self.sent // 10
                heat -= count
                # Those of every fifth fleet shift often, for demand that fades.
                if next(rounds) % 30 == 0:
                    hot[::5] = self._random.integers(self.NODES, size=len(hot[::5]))
                fleets = self._random.integers(len(self.fleets), size=count)
                anywhere = self._random.integers(self.NODES, size=count)
                nodes = np.where(self._random.random(count) < 0.7, hot[fleets], anywhere)
                np.add.at(self.counts, (fleets, nodes), 1)
                broken = self.sent // 1000 - self.broken
                self.broken += broken
                rows = [values[index] for index in (fleets * self.NODES + nodes).tolist()]
                for value in rows + [b'{"node":'] * broken:
                    while not writer.offer(value):
                        await writer.send()
                await writer.flush()
                await asyncio.sleep(due - time.monotonic())


def accept_any_timestamp(run):
    """Make the group's topics as Kafka 3 would. Kafka 4 refuses a timestamp an hour ahead."""
    for kind in ("journal", "moves", "heads", "state"):
        config = {"message.timestamp.after.max.ms": str(2**62)}
        config["cleanup.policy"] = "compact" if kind in ("heads", "state") else "delete"
        create_topic(run.broker, name=f"{run.group}.{kind}", config=config)


def summaries(broker, group):
    """What each fleet's owner has last published."""

    async def read():
        async with Client(connect(broker), group) as client:
            return {fleet: await client.summary(fleet) for fleet in await client.fleets()}

    return {fleet: summary for fleet, summary in finish(read()).items() if summary}


def counting(broker, group, load):
    """Wait until every fleet has counted something that was sent after this call."""
    sent = dict(zip(load.fleets, load.counts.sum(axis=1).tolist(), strict=True))

    def advanced():
        now = summaries(broker, group)
        return all(now.get(fleet, {}).get("requests", 0) > sent[fleet] for fleet in sent)

    wait_until(advanced, "every fleet to count more")


def sharing(load, *workers):
    """Wait until each of these workers owns some of the fleets, and each fleet has one owner."""

    def shared():
        assert all(worker.status() is None for worker in workers), "a worker has ended"
        owned = [[s.labels["fleet"] for s in w.samples("steadyfleet_servers")] for w in workers]
        fleets = [fleet for some in owned for fleet in some if fleet != "default"]
        return all(owned) and sorted(fleets) == load.fleets

    wait_until(shared, "the fleets to be shared out")


def check_moves(broker, group, found):
    """The moves topic has each move once and in order, as a replay of the journal has them."""
    moves = defaultdict(list)
    for move in read_json(broker, f"{group}.moves"):
        moves[move["fleet"]].append(move)
    assert moves.keys() <= found.keys()
    for fleet, summary in found.items():
        for seq, move in enumerate(moves[fleet], 1):
            assert move["seq"] == seq, f"move {seq} is due, among {moves[fleet][seq - 2 : seq + 1]}"
        # Under timed demand a fleet goes on moving after its summary was taken.
        assert len(moves[fleet]) >= summary["moves"], fleet
        placement = Counter()
        for move in moves[fleet][: summary["moves"]]:
            for end, step in (("from", -1), ("to", 1)):
                if move[end] is not None:
                    placement[move[end]] += step
                    assert placement[move[end]] == move[f"{end}_servers"], move
        assert +placement == +Counter(summary["placement"]), fleet
    replayed = audit(connect(broker), group, {})
    assert replayed.differences == []
    assert replayed.compared >= sum(summary["moves"] for summary in found.values()) > 0
    for fleet, summary in found.items():
        assert replayed.summaries[fleet]["requests"] == summary["requests"], fleet
    return replayed.compared


def check_exact(broker, group, load, timed=(), seconds=PATIENCE):
    """The whole promise, once `load` has ended. Returns how many moves were compared.

    The fleets in `timed` let demand fade, so only their totals can be held against the count.
    """

    def loaded(found):
        return [summary for fleet, summary in found.items() if fleet not in senders.FLEETS]

    def caught_up():
        found = summaries(broker, group)
        seen = sum(summary["requests"] + summary["rejected"] for summary in loaded(found))
        caught_up.note = f"{seen:,} of {load.sent + load.broken:,} records were counted"
        return seen >= load.sent + load.broken and found

    try:
        found = wait_until(caught_up, "every record to be counted", seconds)
    except AssertionError as error:
        raise AssertionError(f"{error}: {caught_up.note}") from None
    for fleet, counts in zip(load.fleets, load.counts.tolist(), strict=True):
        assert found[fleet]["requests"] == sum(counts), (fleet, sum(counts), found[fleet])
        if fleet not in timed:
            demand = {f"n{node}": count for node, count in enumerate(counts) if count}
            assert found[fleet]["demand"] == demand, fleet
    assert sum(summary["rejected"] for summary in loaded(found)) == load.broken
    return check_moves(broker, group, found)


class RelayedBroker(Broker):
    """A broker that is also reached at `relayed`, through a relay whose connections can be cut."""

    def __init__(self, data=None):
        self._door = socket.create_server((HOST, free_port()))
        self.relayed = f"{HOST}:{self._door.getsockname()[1]}"
        port, self._inner, controller = free_port(), free_port(), f"{HOST}:{free_port()}"
        direct = f"PLAINTEXT://{HOST}:{port},CONTROLLER://{controller}"
        properties = {
            "listeners": f"{direct},RELAYED://{HOST}:{self._inner}",
            "advertised.listeners": f"{direct},RELAYED://{self.relayed}",
            "listener.security.protocol.map": ",".join(
                f"{name}:PLAINTEXT" for name in ("PLAINTEXT", "CONTROLLER", "RELAYED")
            ),
            "controller.quorum.voters": f"1@{controller}",
        }
        super().__init__(port, data, properties)
        self._links = set()
        self._deaf = False
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self, deaf_seconds=0.0):
        """Break every connection. For `deaf_seconds` before, requests pass but answers are lost.

        That leaves a client not knowing whether its write or its commit took effect.
        """
        self._deaf = True
        time.sleep(deaf_seconds)
        for link in self._links.copy():
            _hang_up(link)
        self._deaf = False

    def close(self):
        _hang_up(self._door)
        self._door.close()
        super().close()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                client, _ = self._door.accept()
                threading.Thread(target=self._relay, args=(client,), daemon=True).start()

    def _relay(self, client):
        with (
            contextlib.suppress(OSError),
            client,
            socket.create_connection((HOST, self._inner)) as server,
        ):
            self._links.add(client)
            answers = threading.Thread(target=self._copy, args=(server, client, True), daemon=True)
            answers.start()
            self._copy(client, server, False)
            answers.join()
            self._links.discard(client)

    def _copy(self, source, target, answers):
        lost = False
        with contextlib.suppress(OSError):
            target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(1 << 18):
                lost = lost or (answers and self._deaf)
                if not lost:
                    target.sendall(data)
                elif not self._deaf:
                    break
        _hang_up(source)
        _hang_up(target)


def _hang_up(link):
    with contextlib.suppress(OSError):
        link.shutdown(socket.SHUT_RDWR)
