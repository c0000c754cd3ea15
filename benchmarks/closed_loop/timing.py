"""How long an iteration of a batching server takes, fitted to the runs of a real one."""

import functools
from dataclasses import dataclass

import numpy as np

from benchmarks.closed_loop import data


@dataclass(frozen=True, slots=True)
class Timing:
    """An iteration's seconds: a fixed part, and a part for each thing that is in its batch."""

    fixed: float
    sequence: float
    context_token: float
    prompt_token: float

    def slowed(self, factor: float) -> "Timing":
        """The timing of a larger model, whose every token takes this many times as long."""
        parts = (self.sequence, self.context_token, self.prompt_token)
        return Timing(self.fixed, *(factor * part for part in parts))


@functools.cache
def fit() -> tuple[Timing, float]:
    """The timing with the least squared relative error, and its median relative error.

    A run's time between tokens is its mean iteration. By Little's law, an iteration holds the
    prompt and output tokens that arrive during one, and each output token is one sequence.
    """
    runs = data.sweeps()
    seconds, prompt, output = runs["itl_ms"] / 1000, runs["prompt_tokens"], runs["output_tokens"]
    arrivals = runs["requests_per_second"] * seconds
    sequences = arrivals * output
    batch = [np.ones_like(seconds), sequences, sequences * (prompt + output / 2), arrivals * prompt]
    terms = np.transpose(batch / seconds)
    parts = np.linalg.lstsq(terms, np.ones_like(seconds))[0]
    return Timing(*parts.tolist()), float(np.median(abs(terms @ parts - 1)))
