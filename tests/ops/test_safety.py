"""The whole `apply` command on a real broker, against bad answers, twins and restarts."""

import asyncio
import json
import os
import signal
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from steadyfleet_pipeline.apply.handover import NodeNote
from steadyfleet_pipeline.apply.lock import GroupLock
from steadyfleet_pipeline.kafka.connection import Connection
from steadyfleet_pipeline.kafka.embedded import HOST
from support.command import COMMAND, in_process
from support.kafka import create_topic, produce, unique, wait_until


class Scaler(BaseHTTPRequestHandler):
    def do_GET(self):
        pool = self.server
        nodes = {n: {"servers": c, "ready": min(c, pool.ready[n])} for n, c in pool.counts.items()}
        self._answer(json.dumps(pool.garble({"pool": 8, "nodes": nodes})).encode())
        pool.answers += 1

    def do_POST(self):
        pool, call = self.server, json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        pool.calls.append((self.path.strip("/"), call["node"], call["servers"]))
        pool.may_act.wait()
        pool.counts[call["node"]] = call["servers"]
        pool.peak = max(pool.peak, sum(pool.counts.values()))
        self._answer(b"")

    def _answer(self, body):
        self.send_response(200)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


class Pool(ThreadingHTTPServer):
    """Eight servers behind a webhook, with a worker whose placement only commands change."""

    def __init__(self, broker, workers, start):
        super().__init__((HOST, 0), Scaler)
        self.counts, self.ready = {"a": 4, "b": 4, "c": 0}, dict.fromkeys("abc", 8)
        self.calls, self.answers, self.peak, self.garble = [], 0, 0, lambda answer: answer
        self.may_act, self._start = threading.Event(), start
        self.may_act.set()
        self.where = ["--broker", broker, "--group", unique()]
        self.topic = create_topic(broker)
        settings = ["--servers", 8, "--beta", 10**9, "--demand", "permanent"]
        self.worker = workers.start(*self.where, "--topic", self.topic, *settings)
        produce(broker, self.topic, [{"node": node} for node in "ab"])
        self.worker.counted(2)

    def handle_error(self, *_):
        """A caller has been killed."""

    def apply(self, name, *words, until="live: "):
        url = f"http://{HOST}:{self.server_port}"
        hook = ["--webhook", f"{url}/{name}", "--observe", url, "--poll", "100ms", *words]
        child = self._start(*COMMAND, "apply", *self.where, *hook, STEADYFLEET_CONFIRM_TIME="1s")
        wait_until(lambda: until in child.output() or child.status() is not None, until, 40)
        assert child.status() is None, child.output()
        return child

    def ctl(self, *words):
        in_process("ctl", *self.where, *words)

    def place(self, **counts):
        self.ctl("adopt", ",".join(f"{node}={count}" for node, count in counts.items()))

    def wait_for_answers(self, count):
        goal = self.answers + count
        wait_until(lambda: self.answers >= goal, f"{count} more answers")


@pytest.fixture
def pool(broker, workers, start):
    with Pool(broker, workers, start) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.may_act.set()
        server.shutdown()


def test_a_node_that_answers_leave_out_keeps_its_servers_also_across_a_restart(pool):
    applier = pool.apply("first")
    pool.garble = lambda answer: answer | {"nodes": {n: answer["nodes"][n] for n in "bc"}}
    pool.wait_for_answers(10)
    pool.place(b=8)
    pool.wait_for_answers(15)
    assert (pool.counts, pool.calls) == ({"a": 4, "b": 4, "c": 0}, [])
    assert applier.stop() == 0
    assert "leaves out the node 'a'" in pool.apply("second").output()
    pool.wait_for_answers(15)
    assert pool.calls == []
    pool.garble = lambda answer: answer
    wait_until(lambda: pool.counts == {"a": 0, "b": 8, "c": 0})
    assert pool.peak == 8


def test_a_smaller_pool_stops_nothing_until_it_is_confirmed_and_then_only_what_does_not_fit(pool):
    pool.apply("only")
    pool.garble = lambda answer: answer | {"pool": 0}
    pool.wait_for_answers(15)
    assert pool.calls == []
    wrong = [{"pool": 2}]
    pool.garble = lambda answer: answer | (wrong.pop() if wrong else {})
    pool.wait_for_answers(15)
    assert (pool.calls, pool.worker.summary()["servers"]) == ([], 8)

    # Three servers of `a` are lost with their machine. Those of `b` still run, and fit.
    pool.garble, pool.counts["a"] = (lambda answer: answer | {"pool": 5}), 1
    wait_until(lambda: pool.worker.summary()["servers"] == 5)
    pool.wait_for_answers(15)
    assert (pool.calls, pool.worker.summary()["placement"]) == ([], {"a": 1, "b": 4})


def test_one_of_two_acts_and_the_other_takes_over_from_a_frozen_one_and_knows_its_call(pool):
    first = pool.apply("first")
    second = pool.apply("second", until="standby: ")
    pool.place(a=3, b=4)
    wait_until(lambda: pool.counts["a"] == 3)

    # The first is frozen while its call for the free server has not yet acted.
    pool.may_act.clear()
    pool.place(a=3, b=4, c=1)
    wait_until(lambda: ("first", "c", 1) in pool.calls)
    os.kill(first.pid, signal.SIGSTOP)
    try:
        pool.place(a=3, b=5)
        wait_until(lambda: "live: " in second.output(), "the take-over")
        pool.wait_for_answers(15)
        assert [call for call in pool.calls if call[1] == "b"] == []
        pool.may_act.set()
    finally:
        os.kill(first.pid, signal.SIGCONT)
    wait_until(lambda: "standby: " in first.output(), "the first to stand by")
    # The second has repeated the call, so it cannot tell that the first one has ended.
    pool.place(a=1, b=6, c=1)
    wait_until(lambda: pool.counts == {"a": 1, "b": 6, "c": 1})
    assert [call[1:] for call in pool.calls if call[0] == "first"] == [("a", 3), ("c", 1)]
    assert pool.peak == 8

    assert second.stop() == 0
    pool.place(a=2, b=5, c=1)
    wait_until(lambda: pool.counts == {"a": 2, "b": 5, "c": 1}, "the first to act again")


async def test_a_holder_that_loses_its_connection_stops_before_the_other_begins(
    broker, monkeypatch
):
    async def until(condition):
        async with asyncio.timeout(60):
            while not condition():
                assert not (first.term and second.term)
                await asyncio.sleep(0.02)

    group = unique()
    create_topic(broker, name=f"{group}.moves")
    first, second = (GroupLock(Connection(broker), group, "f", lambda: None) for _ in range(2))
    tasks = [asyncio.create_task(first.run())]
    try:
        await until(lambda: first.term)
        term, note = first.term, {"a": NodeNote(2, 3)}
        tasks.append(asyncio.create_task(second.run()))
        await until(lambda: second.other_acts and first.term is term)
        first.keep(term, note)
        assert await first.store(term)

        async def no_answer(*_, **__):
            await asyncio.Event().wait()

        monkeypatch.setattr(first._consumer._client, "send", no_answer)
        await until(lambda: second.term)
        assert (second.term.inherited, first.term) == (note, None)
        assert not await first.store(term)
        await until(lambda: first.other_acts)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
