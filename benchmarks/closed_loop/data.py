"""The measurements and traces, which are read in place beside the checkout."""

import csv
import functools
import gzip
import os
from collections import defaultdict
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

FOLDER = Path(os.environ.get("TRACES", Path(__file__).resolve().parents[3] / "shared" / "data"))
SWEEPS = FOLDER / "llm-sweeps.csv"
REQUESTS = FOLDER / "azure-llm-2023.csv.gz"
SERVEGEN = FOLDER / "servegen-llm.csv.gz"
FILES = (SWEEPS, REQUESTS, SERVEGEN)


def sweeps() -> dict[str, Floats]:
    """The numeric columns of the measured runs of one real server."""
    with SWEEPS.open(newline="") as file:
        rows = list(csv.DictReader(file))
    columns = rows[0].keys() - {"mode"}
    return {name: np.array([float(row[name]) for row in rows]) for name in columns}


@functools.cache
def request_sizes() -> dict[str, Floats]:
    """For each of Azure's services, a row of prompt and output tokens for each request."""
    sizes = defaultdict(list)
    with gzip.open(REQUESTS, "rt", newline="") as file:
        for row in csv.DictReader(file):
            sizes[row["service"]].append((int(row["prompt_tokens"]), int(row["output_tokens"])))
    return {service: np.array(rows, dtype=float) for service, rows in sizes.items()}


@functools.cache
def servegen_counts() -> Floats:
    """A row for each client, busiest first, with its requests in each ten minutes."""
    with gzip.open(SERVEGEN, "rt", newline="") as file:
        rows = [(row["client"], row["time"], row["requests"]) for row in csv.DictReader(file)]
    first = datetime.fromisoformat(rows[0][1])
    spans = {
        time: (datetime.fromisoformat(time) - first) // timedelta(minutes=10)
        for time in {time for _, time, _ in rows}
    }
    counts: defaultdict[str, Floats] = defaultdict(lambda: np.zeros(max(spans.values()) + 1))
    for client, time, requests in rows:
        counts[client][spans[time]] = int(requests)
    return np.array(sorted(counts.values(), key=np.sum, reverse=True))
