"""A simulated replica, against arithmetic and against the measured runs of a real one."""

import numpy as np
import pytest

from benchmarks.closed_loop import data
from benchmarks.closed_loop.replica import Outcomes, Replica
from benchmarks.closed_loop.timing import Timing, fit
from support.traces import trace

TIMING = Timing(fixed=0.01, sequence=0.001, context_token=1e-6, prompt_token=1e-4)


def request(arrival, prompt, output, prefix=0, prefix_tokens=0):
    return (arrival, prompt, output, prefix, prefix_tokens, prompt + output)


def serve(requests, timing=TIMING, memory=50_000, stops=(10_000,)):
    replica = Replica(timing, outcomes := Outcomes(), memory)
    replica.queue.extend(requests)
    for until in stops:
        replica.run(until)
    return outcomes


def test_a_request_alone_takes_its_prefill_and_an_iteration_for_each_token():
    prefill, iteration = 2 * 0.01 + 4096 * 1e-4, 0.01 + 0.001 + (4096 + 50) * 1e-6
    outcomes = serve([request(3, 4096, 100)])
    assert outcomes.end_times == pytest.approx([3 + prefill + 100 * iteration])
    assert (outcomes.good, outcomes.served) == (1, 4196)


def test_requests_in_one_batch_share_the_fixed_part_of_each_iteration():
    outcomes = serve([request(0, 0, 100), request(0, 0, 200)])
    first = 100 * (0.01 + 2 * 0.001 + (50 + 100) * 1e-6)
    assert outcomes.end_times == pytest.approx([first, first + 100 * (0.011 + 100e-6)])


def test_a_prefix_is_free_from_its_second_use_on_a_replica():
    outcomes = serve([request(10 * n, 1000, 10, key, 800) for n, key in enumerate([1, 1, 2])])
    assert outcomes.end_works == [1010, 210, 1010]


def test_a_queue_makes_requests_slow_and_then_their_clients_give_up():
    # One fits at a time, for 4 s. They begin at 0, 4, ... 56 s, and two of those within 5 s.
    outcomes = serve([request(0, 0, 64)] * 20, Timing(1 / 16, 0, 0, 0), memory=40)
    assert (outcomes.good, outcomes.finished, outcomes.failed) == (2, 15, 5)


@pytest.mark.parametrize(("iteration", "good"), [(0.099, 1), (0.101, 0)])
def test_tokens_that_come_too_slowly_are_not_good(iteration, good):
    assert serve([request(0, 0, 50)], Timing(iteration, 0, 0, 0)).good == good


def test_the_results_do_not_depend_on_when_the_simulation_pauses():
    rng = np.random.default_rng(1)
    times, sizes = np.cumsum(rng.exponential(0.3, 300)), rng.integers(1, 900, (300, 2))
    requests = [request(time, *size) for time, size in zip(times, sizes, strict=True)]
    whole, paused = serve(requests, memory=9000), serve(requests, TIMING, 9000, range(400))
    assert whole.failed == paused.failed > 0
    assert whole.end_times == pytest.approx(paused.end_times)


def test_the_fitted_replica_is_as_fast_as_the_real_one():
    trace(data.SWEEPS.name)
    timing, error = fit()
    assert error < 0.04
    runs, errors = data.sweeps(), []
    columns = ("requests_per_second", "prompt_tokens", "output_tokens", "itl_ms")
    # Every tenth run is saturated. The replica gets memory for as large a batch as that run had.
    for rate, prompt, output, between in zip(*(runs[c][9::10] for c in columns), strict=True):
        batch = round(rate * output * between / 1000)
        memory = (batch + 0.5) * (prompt + output / 2)
        replica, until = Replica(timing, outcomes := Outcomes(), memory), 0
        while outcomes.finished < 3 * batch:
            replica.queue.extend([request(until, prompt, output)] * (batch - len(replica.queue)))
            replica.run(until := until + 1)
        ends = outcomes.end_times
        errors.append(abs(batch / (ends[2 * batch] - ends[batch]) / rate - 1))
    assert np.median(errors) < 0.06
