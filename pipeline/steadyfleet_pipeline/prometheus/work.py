"""`llm_work` from a model server's counters, which have only sums over requests."""

from collections import defaultdict

from steadyfleet import llm_work
from steadyfleet_pipeline.prometheus.client import Prometheus
from steadyfleet_pipeline.prometheus.exporters import Metric, ModelServer
from steadyfleet_pipeline.prometheus.queries import Scraped

USUAL_TOKENS = 1000
"""The size of a request, where the metrics do not show it."""


def summed_work(prompt: float, output: float, cached: float, requests: float) -> float:
    """The work of requests with these tokens in all, as if the requests were alike.

    >>> summed_work(2000, 200, 400, requests=2) == 2 * llm_work(1000, 100, 200)
    True
    """
    requests = requests or (prompt + output) / USUAL_TOKENS or 1
    return requests * llm_work(prompt / requests, output / requests, min(cached, prompt) / requests)


def work_per_token(
    server: Prometheus, found: Scraped[ModelServer], times: range, less_cached: bool
) -> dict[tuple[str, int], float]:
    """By model and time, the work that a token stood for, be it of a prompt or an output."""
    exporter = found.exporter

    def rates(*alternatives: Metric) -> defaultdict[tuple[str, int], float]:
        each = (f"sum by ({exporter.label}) ({found.once(found.rate(m))})" for m in alternatives)
        answer = server.series(" or ".join(each), times) if alternatives else []
        values = defaultdict[tuple[str, int], float](float)
        for series in answer:
            model = series.metric.get(exporter.label, "")
            values |= {(model, time): value for time, value in series.numbers.items()}
        return values

    prompts, outputs, requests = map(rates, (*exporter.work, exporter.finished))
    cached = rates(*exporter.cached if less_cached else ())
    return {
        key: summed_work(prompt, outputs[key], cached[key], requests[key]) / tokens
        for key, prompt in prompts.items()
        if (tokens := prompt + outputs[key])
    }
