"""A real Prometheus that holds ten hours of vLLM's metrics, for which the right answers are known.

Each replica is scraped every 30 s. The history ends a few minutes ago, on a whole minute.
"""

import contextlib
import json
import shutil
import time

from steadyfleet_pipeline.kafka.child import Child
from steadyfleet_pipeline.kafka.embedded import HOST, free_port
from support.kafka import wait_until
from support.programs import program, run

MINUTES = 600
OUTAGE = range(400, 420)
"""The minutes in which nothing was scraped."""
CAPACITY = {"chat": 2000, "code": 500}
"""Tokens a second for each replica. `embed` never has a queue."""
SHARES = {"prompt_tokens": 0.75, "generation_tokens": 0.25, "request_success": 0.001}
"""What each token adds to each counter, so a request has 1,000."""
TOKENS = (
    "sum by (model_name)"
    " (rate(vllm:prompt_tokens_total[1m]) + rate(vllm:generation_tokens_total[1m]))"
)
REPLICAS = "count by (model_name) (vllm:num_requests_waiting)"


def replicas_in(minute):
    """(model, pod, engines, tokens a second, waiting requests) for each replica."""
    rush = 100 <= minute < 160
    for pod in ("chat-0", "chat-1"):
        yield "chat", pod, 1, CAPACITY["chat"] if rush else 600, 7 * rush
    # Long prompts make requests wait for a moment, though the replica is far from full.
    blip = minute % 10 == 5
    rush = 200 <= minute < 230
    yield "code", "code-0", 2, CAPACITY["code"] if rush else 100, 3 * rush or 0.5 * blip
    if minute < 300:
        yield "embed", "embed-0", 1, 80 if 50 <= minute < 60 else 40, 0


def exposition(start):
    series = {}
    for half in range(2 * MINUTES + 1):
        minute, at = max(0, half - 1) // 2, start + 30 * half
        for model, pod, engines, rate, waiting in replicas_in(minute):
            waiting = half % 2 if waiting == 0.5 else waiting
            for engine in range(engines):
                labels = f'{{model_name="{model}",engine="{engine}",instance="{pod}"}}'
                for name, share in SHARES.items():
                    samples = series.setdefault(f"vllm:{name}_total{labels}", [])
                    total = samples[-1][0] if samples else 1e6
                    samples.append((total + 30 * rate * share / engines, at, minute))
                name = f"vllm:num_requests_waiting{labels}"
                series.setdefault(name, []).append((waiting, at, minute))
    return (
        f"{name} {value} {at}\n"
        for name, samples in sorted(series.items())
        for value, at, minute in samples
        if minute not in OUTAGE
    )


class Server(contextlib.AbstractContextManager):
    """`start` is when minute 0 begins, in epoch seconds."""

    def __init__(self, folder, like=None, samples=exposition, minutes=MINUTES):
        """With `like`, it has the same history as that server. With no `samples`, it has none."""
        self.folder, self.address = folder, f"{HOST}:{free_port()}"
        self.url = f"http://{self.address}"
        (folder / "prometheus.yml").write_text("{}")
        if like:
            self.start = like.start
            shutil.copytree(like.folder / "blocks", folder / "data")
            return
        if samples is None:
            return
        self.start = (int(time.time()) // 60 - minutes - 2) * 60
        (folder / "samples").write_text("".join(samples(self.start)) + "# EOF\n", "utf-8")
        run(
            "promtool", "tsdb", "create-blocks-from", "openmetrics", "samples", "blocks", cwd=folder
        )
        shutil.copytree(folder / "blocks", folder / "data")

    def scraping(self, targets_url):
        """Have it scrape the targets that this address lists, every 2 s."""
        job = {"job_name": "models", "scrape_interval": "2s"}
        job["http_sd_configs"] = [{"url": targets_url, "refresh_interval": "1s"}]
        (self.folder / "prometheus.yml").write_text(json.dumps({"scrape_configs": [job]}))
        return self

    def serve(self, *flags):
        self.child = Child(
            [
                program("prometheus"),
                f"--config.file={self.folder}/prometheus.yml",
                f"--storage.tsdb.path={self.folder}/data",
                f"--web.listen-address={self.address}",
                *flags,
            ],
            self.folder / "log",
        )
        wait_until(lambda: "Server is ready" in self.child.output(), "Prometheus")
        return self

    def __exit__(self, *_):
        self.child.kill()

    def at(self, minute):
        """The time at which this minute begins, for --query-start and --query-end."""
        return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(self.start + 60 * minute))

    def between(self, first, last):
        return ["--query-start", self.at(first), "--query-end", self.at(last)]
