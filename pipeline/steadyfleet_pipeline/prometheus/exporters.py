"""The programs whose metrics we know, and what each calls the things that we read."""

from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Metric:
    """A selector, as its text.

    >>> print(Metric("a").where('b="c"').where('d!="e"'))
    a{b="c", d!="e"}
    """

    name: str
    matchers: tuple[str, ...] = ()

    def where(self, *matchers: str) -> "Metric":
        return Metric(self.name, (*self.matchers, *matchers))

    def __str__(self) -> str:
        return f"{self.name}{{{', '.join(self.matchers)}}}" if self.matchers else self.name


@dataclass(frozen=True, slots=True, kw_only=True)
class ModelServer:
    """Each replica exports its own metrics."""

    name: str
    label: str = "model_name"
    gauges: Mapping[str, Metric]
    """Every ready replica has `waiting`. Some versions have its part that is `for_capacity`."""
    counters: Mapping[str, tuple[Metric, ...]]
    """Of each kind of count, the first metric that a replica has is used."""

    @property
    def signs(self) -> tuple[Metric, ...]:
        """The metrics by which it is found."""
        return self.counters["prompt"][0], self.gauges["waiting"]


@dataclass(frozen=True, slots=True, kw_only=True)
class Gateway:
    """It also sees the requests for a model that has no replica."""

    name: str
    label: str
    """The label that names the node."""
    unit: str
    work: Metric
    finished: Metric
    """The counter of the requests that this work was for."""
    failed: tuple[Metric, ...]
    """Counters whose sum is the requests that failed for want of replicas."""
    served_label: str = ""
    """The label of `work` that has the model's name at its server."""

    @property
    def signs(self) -> tuple[Metric, ...]:
        return self.work, *self.failed


Exporter = ModelServer | Gateway

PARTS = ("engine", "reason", "priority", "dp_rank", "tp_rank", "pp_rank", "moe_ep_rank")
"""The labels in which the series of one replica's gauge differ."""


def _vllm(prefix: str) -> ModelServer:
    def metric(name: str, *matchers: str) -> Metric:
        return Metric(prefix + name, matchers)

    by_source, ended = metric("prompt_tokens_by_source_total"), metric("request_success_total")
    token_times = ("request_time_per_output_token", "inter_token_latency", "time_per_output_token")
    return ModelServer(
        name="vLLM",
        gauges={
            "waiting": metric("num_requests_waiting"),
            "for_capacity": metric("num_requests_waiting_by_reason", 'reason="capacity"'),
            "running": metric("num_requests_running"),
        },
        counters={
            "prompt": (metric("prompt_tokens_total"),),
            "output": (metric("generation_tokens_total"),),
            "cached": (
                by_source.where('source="local_cache_hit"'),
                metric("prefix_cache_hits_total"),
            ),
            "received": (by_source.where('source="external_kv_transfer"'),),
            # Tokens are counted from here on, and not at a request's end as in SGLang.
            "begun": (metric("time_to_first_token_seconds_count"),),
            "finished": (ended.where('finished_reason!~"abort|error"'),),
            "aborted": (ended.where('finished_reason="abort"'),),
            "first_token": (metric("time_to_first_token_seconds_bucket"),),
            "token": tuple(metric(f"{name}_seconds_bucket") for name in token_times),
        },
    )


def _sglang(prefix: str) -> ModelServer:
    counters = {
        "prompt": "prompt_tokens_total",
        "output": "generation_tokens_total",
        "cached": "cached_tokens_total",
        "finished": "num_requests_total",
        "aborted": "num_aborted_requests_total",
        "first_token": "time_to_first_token_seconds_bucket",
        "token": "inter_token_latency_seconds_bucket",
    }
    # With priority scheduling, the series with no priority is the total of the others.
    totals = ('priority=""', 'pp_rank=~"0|"')
    return ModelServer(
        name="SGLang",
        gauges={
            "waiting": Metric(f"{prefix}num_queue_reqs", totals),
            "running": Metric(f"{prefix}num_running_reqs", totals),
        },
        counters={kind: (Metric(prefix + name),) for kind, name in counters.items()},
    )


# Some collectors turn the colon of these names into an underscore.
MODEL_SERVERS = (_vllm("vllm:"), _vllm("vllm_"), _sglang("sglang:"), _sglang("sglang_"))

_WANT_OF_REPLICAS = "408|429|5.."
# LiteLLM gives the name `other` to all models that it does not know.
_LITELLM_FAILED = Metric(
    "litellm_proxy_failed_requests_metric_total", ('requested_model!~"other|"',)
)
GATEWAYS = (
    Gateway(
        name="LiteLLM",
        label="requested_model",
        unit="tokens",
        work=Metric("litellm_total_tokens_metric_total"),
        finished=Metric("litellm_proxy_total_requests_metric_total").where('status_code="200"'),
        failed=(
            _LITELLM_FAILED.where(
                f'exception_status=~"{_WANT_OF_REPLICAS}"',
                # These are LiteLLM's own refusals, for the caller's rate limit, key or budget.
                'exception_class!~"HTTPException|ProxyException|BudgetExceededError"',
            ),
            # Our callback gives this answer when no replica became ready in time.
            _LITELLM_FAILED.where('exception_status="503"', 'exception_class="HTTPException"'),
        ),
        served_label="model",
    ),
    Gateway(
        name="OpenTelemetry GenAI",
        label="gen_ai_request_model",
        unit="tokens",
        work=Metric("gen_ai_client_token_usage_sum"),
        finished=Metric("gen_ai_client_token_usage_count").where('gen_ai_token_type="input"'),
        failed=(
            # The error's type is a status, or the name of an exception.
            Metric("gen_ai_client_operation_duration_seconds_count").where(
                f'error_type=~"{_WANT_OF_REPLICAS}'
                '|(?i:.*(timeout|connect|unavailable|ratelimit|internalserver).*)"'
            ),
        ),
        served_label="gen_ai_response_model",
    ),
    Gateway(
        name="Envoy",
        label="envoy_cluster_name",
        unit="requests",
        work=Metric("envoy_cluster_upstream_rq_total"),
        finished=Metric("envoy_cluster_upstream_rq_total"),
        failed=(Metric("envoy_cluster_upstream_cx_none_healthy"),),
    ),
)
NAMING_GATEWAYS = tuple(gateway for gateway in GATEWAYS if gateway.served_label)
"""Those that name models, and so can be read beside the model servers."""
USUAL_TOKENS = 1000
"""The size of a request, where the metrics do not show it."""
