"""Twenty minutes of the same requests, as gateways write them."""

START = 1767600000
"""2026-01-05T08:00:00Z"""
TOKENS = {"chat": (900, 300), "code": (400, 200), "search": (200, 0)}
"""The input and output tokens of a request. Each model has one every 10 s."""
REQUESTS = [(START + second, model) for second in range(0, 1200, 10) for model in TOKENS]


ERRORS = {
    "no replica": ("503", "ServiceUnavailableError", None),
    "refused connection": ("500", "InternalServerError", None),
    "timeout": ("408", "Timeout", None),
    "full": ("429", "RateLimitError", "vendor_rate_limit"),
    "cooldown": ("429", "RouterRateLimitError", None),
    "client left": ("499", "ClientDisconnected", None),
    "rate_limited": ("429", "ProxyRateLimitError", "litellm_rate_limit"),
    "over_budget": ("422", "BudgetExceededError", "litellm_rate_limit"),
    "bad_key": ("401", "ProxyException", None),
    "unknown_model": ("400", "ProxyModelNotFoundError", None),
    "invalid_request": ("400", "ContextWindowExceededError", None),
}
"""The status, class and rate limit category that LiteLLM logs for each."""


def work(prompt, output, cached=0):
    return prompt - cached + 1.8 * output + 0.003 * output * (prompt + output / 2)


def litellm_event(id_, model, time=START, tokens=(900, 300), error=None, **changes):
    """LiteLLM's standard logging payload, of a request that took 4 s."""
    prompt, output = (0, 0) if error else tokens
    code, kind, limit = ERRORS[error] if error else ("", "", None)
    return {
        "id": f"chatcmpl-{id_}",
        "litellm_call_id": f"call-{id_}",
        "call_type": "acompletion",
        "status": "failure" if error else "success",
        "model": f"hosted_vllm/org/{model}-8b",
        "model_group": model,
        "api_base": f"http://{model}.test:8000/v1/chat/completions",
        "startTime": time + 0.25,
        "endTime": time + 4.25,
        "prompt_tokens": prompt,
        "completion_tokens": output,
        "total_tokens": prompt + output,
        "cache_hit": None,
        "messages": [{"role": "user", "content": "Hello"}],
        "response": {"model": model, "usage": {"total_tokens": prompt + output}},
        "error_information": {
            "error_code": code,
            "error_class": kind,
            "error_rate_limit_category": limit,
        },
    } | changes


def own_event(id_, model, outcome, time=START, **more):
    """The record that `collect` writes."""
    record = {"steadyfleet": 1, "id": f"call-{id_}", "outcome": outcome, "model": model}
    return record | {"arrived": time * 1000} | more


def litellm():
    """Besides the requests, one fails and one hits the cache."""
    records = [
        litellm_event(row, model, time, TOKENS[model]) for row, (time, model) in enumerate(REQUESTS)
    ]
    time, model = REQUESTS[-1]
    failed = litellm_event("failed", model, time, error="no replica")
    return [*records, failed, litellm_event("cached", model, time, cache_hit=True)]


def span(time, name, attributes, **more):
    values = {str: "stringValue", int: "intValue"}
    return {
        "name": name,
        "startTimeUnixNano": f"{time}000000000",
        "endTimeUnixNano": f"{time + 4}000000000",
        "attributes": [
            {"key": key, "value": {values[type(value)]: str(value)}}
            for key, value in attributes.items()
        ],
    } | more


def export(spans, service="app"):
    resource = {"attributes": [{"key": "service.name", "value": {"stringValue": service}}]}
    return {"resourceSpans": [{"resource": resource, "scopeSpans": [{"spans": spans}]}]}


def opentelemetry():
    """An export of spans for each request: the call, its agent, and the HTTP server's span."""

    def spans(time, model):
        call = {"gen_ai.request.model": model, "gen_ai.usage.input_tokens": TOKENS[model][0]}
        if TOKENS[model][1]:
            call["gen_ai.usage.output_tokens"] = TOKENS[model][1]
        for operation in ("chat", "invoke_agent"):
            yield span(time, f"{operation} {model}", call | {"gen_ai.operation.name": operation})
        yield span(time, "POST /ask", {"http.route": "/ask"})

    return [export([*spans(*request)]) for request in REQUESTS]
