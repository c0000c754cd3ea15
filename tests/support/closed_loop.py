"""Two models whose loads triple in turn, on simulated replicas whose capacity nobody is told.

A replica runs two requests at once, of 2 s each, and so finishes one a second. The pool has four.
"""

import contextlib
import itertools
import threading
import time
from concurrent.futures import ThreadPoolExecutor

from support.command import in_process
from support.replicas import Model, Replicas

POOL, START_SECONDS = 4, 8
USUAL_RATE, NEEDED = 0.8, 3
"""Requests a second, and the replicas that three times as many need."""
PROMPT, OUTPUT = 40, 5
TIMEOUT_SECONDS = 8
"""A request that takes longer has failed."""
PROOF_SECONDS = 15
"""A model has stopped failing once it has answered all the requests of this long."""


def two_models():
    def model(name, replicas):
        return Model(f"acme/{name}-8b", replicas, START_SECONDS, batch=2, token_seconds=0.5)

    return Replicas(chat=model("chat", 1), code=model("code", 3))


class Load(contextlib.AbstractContextManager):
    """Sends requests at `rates`, whatever became of earlier ones.

    `send(model, number)` makes one request, and returns True if it was answered in time.
    """

    def __init__(self, send):
        self.rates = {"chat": USUAL_RATE, "code": USUAL_RATE}
        self.results = {name: [] for name in self.rates}
        """When each request that has ended was sent, and whether it was answered."""
        self._send, self._stop, self._pool = send, threading.Event(), ThreadPoolExecutor(80)

    def __enter__(self):
        self._senders = [self._pool.submit(self._keep_sending, name) for name in self.rates]
        return self

    def __exit__(self, *_):
        self._stop.set()
        for sender in self._senders:
            sender.result()
        self._pool.shutdown()

    def last_failure(self, model):
        return max((at for at, is_answered in self.results[model] if not is_answered), default=0)

    def _keep_sending(self, model):
        def one(number, at):
            self.results[model].append((at, self._send(model, number)))

        due = time.monotonic()
        for number in itertools.count():
            due += 1 / self.rates[model]
            if self._stop.wait(due - time.monotonic()):
                return
            self._pool.submit(one, number, time.monotonic())


def check_that_replicas_follow_the_load(up, replicas, load):
    """`up` is a `Service` that scales these replicas, and has their load as its only input."""

    def has_seen_both():
        seen = up.summary().get("observed", {})
        return len(seen) == 2 and all(each["finished"] >= 20 for each in seen.values())

    def triple(name, seconds):
        model, began = replicas.models[name], time.monotonic()
        assert len(model.ready()) < NEEDED
        load.rates = dict.fromkeys(load.rates, USUAL_RATE) | {name: 3 * USUAL_RATE}
        up.wait_for(lambda: len(model.ready()) >= NEEDED, f"{name}'s replicas", seconds)
        ready_at = time.monotonic()

        def has_stopped_failing():
            since = max(ready_at, load.last_failure(name))
            return time.monotonic() >= since + PROOF_SECONDS + TIMEOUT_SECONDS

        up.wait_for(has_stopped_failing, f"{name} to stop failing", seconds)
        failing = max(load.last_failure(name) - began, 0)
        print(f"{name}: {NEEDED} ready after {ready_at - began:.0f} s, failed for {failing:.0f} s")
        assert failing <= seconds

    up.wait_for(has_seen_both, "the usual load to be observed", 120)
    triple("chat", START_SECONDS + 60)
    assert not load.last_failure("code")
    # One replica is only just enough for chat, so it gives up the second only after a calm minute.
    triple("code", START_SECONDS + 180)
    assert len(replicas.models["chat"].ready()) == POOL - NEEDED
    assert replicas.most_servers == POOL


def check_audit(broker, group):
    """The audit exits with 1 at a difference."""
    return in_process("replay", f"kafka://{broker}/{group}.journal").stdout
