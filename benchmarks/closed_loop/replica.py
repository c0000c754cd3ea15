"""One server with continuous batching, a queue and a prefix cache. Times are in seconds.

Every running request gains one token in each iteration. So a replica counts iterations, and keeps
its requests in a heap by the iteration at which they end. It does work only when a request is
admitted or ends. Two things are simpler than in a real server: a request has its mean context
from start to end, so none is preempted, and one that ends during a prefill leaves after it.
"""

import math
from collections import deque
from dataclasses import dataclass, field
from heapq import heappop, heappush

from benchmarks.closed_loop.timing import Timing

FIRST_TOKEN_TARGET = 5.0
TOKEN_TARGET = 0.1
"""A request is good if its first token, and the mean of its later ones, take at most this long."""
PATIENCE = 60.0
"""A client gives up when it has had no token for this long."""
TOKEN_BUDGET = 2048
"""The prompt tokens of one iteration."""
MEMORY = 50_000
"""The tokens of context that a replica holds."""

Request = tuple[float, float, float, int, float, float]
"""Its arrival, prompt tokens, output tokens, prefix, prefix tokens, and work without a cache."""


@dataclass(slots=True)
class Outcomes:
    """What became of one model's requests."""

    good: int = 0
    finished: int = 0
    failed: int = 0
    served: float = 0.0
    end_times: list[float] = field(default_factory=list)
    end_works: list[float] = field(default_factory=list)
    """The requests that finished since these two lists were last emptied."""


class Replica:
    def __init__(self, timing: Timing, outcomes: Outcomes, memory: float = MEMORY) -> None:
        self.queue: deque[Request] = deque()
        """In order of arrival. It may hold requests that have not arrived yet."""
        self.running: list[tuple[float, float, float, float, float]] = []
        """For each: last iteration, latest good end, tokens held, time per iteration, work."""
        self._timing, self._outcomes, self._memory = timing, outcomes, memory
        self._prefixes: set[int] = set()
        self._clock = self._iterations = self._held = self._prefill_end = 0.0
        self._iteration_time = timing.fixed

    @property
    def cache_use(self) -> float:
        return self._held / self._memory

    def is_prefilling(self, now: float) -> bool:
        return self._prefill_end > now

    def run(self, until: float) -> None:
        # The simulator spends its time in this loop, which is why it uses only local variables.
        queue, running, prefixes, outcomes = (
            self.queue,
            self.running,
            self._prefixes,
            self._outcomes,
        )
        clock, iterations, iteration_time = self._clock, self._iterations, self._iteration_time
        held, memory, timing = self._held, self._memory, self._timing
        while clock < until:
            if running and running[0][0] <= iterations:
                _, good_until, tokens, part, work = heappop(running)
                held, iteration_time = held - tokens, iteration_time - part
                outcomes.good += clock <= good_until
                outcomes.finished += 1
                outcomes.served += work
                outcomes.end_times.append(clock)
                outcomes.end_works.append(work)
                continue

            next_event = until
            if queue and (arrival := queue[0][0]) > clock:
                next_event = arrival if arrival < until else until
            elif queue:
                _, prompt, output, prefix, prefix_tokens, work = queue[0]
                cached = prefix_tokens if prefix in prefixes else 0.0
                context = prompt + output / 2
                if clock >= arrival + PATIENCE:
                    queue.popleft()
                    outcomes.failed += 1
                    continue
                if held + context - cached <= memory:
                    queue.popleft()
                    prefixes.add(prefix)
                    chunks = (prompt - cached) / TOKEN_BUDGET
                    iterations += chunks
                    clock += chunks * iteration_time + (prompt - cached) * timing.prompt_token
                    self._prefill_end = clock
                    in_time = clock - arrival <= FIRST_TOKEN_TARGET
                    good_until = clock + output * TOKEN_TARGET if in_time else -math.inf
                    tokens, part = (
                        context - cached,
                        timing.sequence + context * timing.context_token,
                    )
                    held, iteration_time = held + tokens, iteration_time + part
                    heappush(
                        running, (iterations + output, good_until, tokens, part, work - cached)
                    )
                    continue
                next_event = min(until, arrival + PATIENCE)

            if running:
                next_end = clock + (running[0][0] - iterations) * iteration_time
                if next_end <= next_event:
                    clock, iterations = next_end, running[0][0]
                    continue
                iterations += (next_event - clock) / iteration_time
            clock = next_event
        self._clock, self._iterations, self._iteration_time = clock, iterations, iteration_time
        self._held = held if running else 0.0
        outcomes.failed += give_up(queue, until)


def give_up(queue: deque[Request], now: float) -> int:
    """Drop the requests whose clients have left, and return how many they are."""
    before = len(queue)
    while queue and now >= queue[0][0] + PATIENCE:
        queue.popleft()
    return before - len(queue)
