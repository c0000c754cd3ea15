"""The programs whose metrics we know, and what each calls the things that we read."""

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
class Exporter:
    name: str
    label: str
    """The label that names the node."""
    unit: str
    work: tuple[Metric, ...]
    """Counters with the same labels, whose sum is the work served."""
    finished: Metric
    """The counter of the requests that this work was for."""


@dataclass(frozen=True, slots=True, kw_only=True)
class ModelServer(Exporter):
    """Each replica exports its own metrics. Its `work` is the prompt tokens and the output."""

    parts: tuple[str, ...]
    """The labels in which the series of one replica differ."""
    cached: tuple[Metric, ...]
    """Counters of the prompt tokens that a cache held. The first that a version has is used."""
    waiting: Metric
    """The gauge of waiting requests, which every ready replica has."""
    waiting_for_capacity: Metric | None = None
    """In versions that have it, only the requests that wait because the replica is full."""
    own_prompts: Metric | None = None
    """In versions that have it, the prompt tokens less those that a prefill replica computed."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Gateway(Exporter):
    """It also sees the requests for a model that has no replica."""

    failed: Metric
    """The counter of the requests that failed for want of replicas."""
    served_label: str = ""
    """The label of `work` that has the model's name at its server."""


def _vllm(prefix: str) -> ModelServer:
    def metric(name: str, *matchers: str) -> Metric:
        return Metric(prefix + name, matchers)

    return ModelServer(
        name="vLLM",
        label="model_name",
        unit="tokens",
        work=(metric("prompt_tokens_total"), metric("generation_tokens_total")),
        finished=metric("request_success_total"),
        parts=("engine", "reason", "source"),
        cached=(metric("prompt_tokens_cached_total"), metric("prefix_cache_hits_total")),
        waiting=metric("num_requests_waiting"),
        waiting_for_capacity=metric("num_requests_waiting_by_reason", 'reason="capacity"'),
        own_prompts=metric("prompt_tokens_by_source_total", 'source!="external_kv_transfer"'),
    )


def _sglang(prefix: str) -> ModelServer:
    ranks = ("dp_rank", "tp_rank", "pp_rank", "moe_ep_rank")
    return ModelServer(
        name="SGLang",
        label="model_name",
        unit="tokens",
        work=(Metric(f"{prefix}prompt_tokens_total"), Metric(f"{prefix}generation_tokens_total")),
        finished=Metric(f"{prefix}num_requests_total"),
        parts=("engine_type", "is_streaming", "priority", *ranks),
        cached=(Metric(f"{prefix}cached_tokens_total"),),
        # With priority scheduling, the series with no priority is the total of the others.
        waiting=Metric(f"{prefix}num_queue_reqs").where('priority=""'),
    )


# Some collectors turn the colon of these names into an underscore.
MODEL_SERVERS = (_vllm("vllm:"), _vllm("vllm_"), _sglang("sglang:"), _sglang("sglang_"))

_WANT_OF_REPLICAS = "408|429|5.."
GATEWAYS = (
    Gateway(
        name="LiteLLM",
        label="requested_model",
        unit="tokens",
        work=(Metric("litellm_total_tokens_metric_total"),),
        finished=Metric("litellm_proxy_total_requests_metric_total").where('status_code="200"'),
        failed=Metric("litellm_proxy_failed_requests_metric_total").where(
            f'exception_status=~"{_WANT_OF_REPLICAS}"',
            # These are LiteLLM's own refusals, for the caller's rate limit, key or budget.
            'exception_class!~"HTTPException|ProxyException|BudgetExceededError"',
            'requested_model!~"other|"',  # It gives this name to all models that it does not know.
        ),
        served_label="model",
    ),
    Gateway(
        name="OpenTelemetry GenAI",
        label="gen_ai_request_model",
        unit="tokens",
        work=(Metric("gen_ai_client_token_usage_sum"),),
        finished=Metric("gen_ai_client_token_usage_count").where('gen_ai_token_type="input"'),
        # The error's type is a status, or the name of an exception.
        failed=Metric("gen_ai_client_operation_duration_seconds_count").where(
            f'error_type=~"{_WANT_OF_REPLICAS}'
            '|(?i:.*(timeout|connect|unavailable|ratelimit|internalserver).*)"'
        ),
        served_label="gen_ai_response_model",
    ),
    Gateway(
        name="Envoy",
        label="envoy_cluster_name",
        unit="requests",
        work=(Metric("envoy_cluster_upstream_rq_total"),),
        finished=Metric("envoy_cluster_upstream_rq_total"),
        failed=Metric("envoy_cluster_upstream_cx_none_healthy"),
    ),
)
