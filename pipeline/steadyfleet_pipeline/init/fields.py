"""Choosing the fields for the node, the time and the weight, from a sample of events."""

import glob
import re
from collections import Counter, defaultdict
from collections.abc import Iterable

from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.init.draft import Draft
from steadyfleet_pipeline.output.text import plain
from steadyfleet_pipeline.reading.fields import STATUS, normalized
from steadyfleet_pipeline.reading.missing import listed_fields
from steadyfleet_pipeline.reading.sample import Sample

_MODELS = ("node", "model", "model_name", "model_id")
_ROUTES = (
    *("upstream_cluster", "upstream", "route_name", "route_id", "route", "service", "deployment"),
    *("tenant", "authority", "path"),
)
_TIMES = ("time", "start_time", "startTime", "timestamp", "@timestamp", "ts", "created_at", "date")
_TOKENS = (("prompt_tokens", "input_tokens"), ("completion_tokens", "output_tokens"))
_WEIGHTS = ("total_tokens", "prompt_tokens", "input_tokens", "tokens")
_NAMES_INSIDE = (
    r"^outbound\|\d+\|[^|]*\|([^.]+)",  # The service in the name of an Istio cluster.
    r"/(?:models|deployments)/([^/:?]+)",
)
_COUNTS = ("requests", "request_count", "num_requests", "count")
_WITHOUT_QUERY = r"^[^?]*"
_WORK = "A request's work, from its tokens. Capacities are in this unit."


class _Fields:
    """The fields that have a value in some event, and how often each has which."""

    def __init__(self, sample: Sample) -> None:
        self.values = defaultdict[str, Counter[str]](Counter)
        for event in sample.events:
            for name, value in event.items():
                if value not in (None, ""):
                    self.values[name][str(value)] += 1

    def find(self, *names: str) -> str | None:
        """The first of these that is there, at the top or inside an envelope such as `log.`."""
        for name in map(normalized, names):
            found = [key for key in self.values if f".{normalized(key)}".endswith(f".{name}")]
            if found:
                return min(found, key=lambda key: (-self.values[key].total(), len(key)))
        return None

    def missing(self, what: str, flag: str, draft: Draft) -> Failure:
        """Any value may be a prompt or a key, so the message has names alone."""
        found = listed_fields(self.values, bool(draft.value("show-content")))
        return Failure(plain(f"no field looks like the {what}. Name one with {flag}: {found}."))


def choose_fields(draft: Draft, sample: Sample, has_record_times: bool) -> bool:
    """Returns True if the events are a known gateway's, which need no field to be named."""
    fields = _Fields(sample)
    if fields.values.get("node") == fields.values.get("path"):
        fields.values.pop("node", None)  # An access log's default, and its upstream may be better.
    gateway = _gateway(draft, fields, sample)
    known = gateway or _envoy(draft, fields, sample)
    draft.findings["Format"] = ", ".join(sample.formats) + (f", from {known}" if known else "")
    if gateway:
        return True
    if "node-field" not in draft:
        _choose_node(draft, fields, fields.find(*_MODELS) or _varied(fields, _ROUTES))
    if time := fields.find(*_TIMES):
        draft.set("time-field", time, "When the request arrived.")
    elif not (has_record_times or "time-field" in draft):
        raise fields.missing("time", "--time-field", draft)
    _choose_weight(draft, fields)
    _choose_status(draft, fields, sample)
    return False


def _gateway(draft: Draft, fields: _Fields, sample: Sample) -> str | None:
    group = fields.find("startTime") and fields.find("model_group")
    model = group or fields.find("gen_ai.request.model")
    if not (sample.requests or model):
        return None
    if model and not sample.requests:
        draft.set("node-field", model, "The model that the client asked for.")
    has_tokens = fields.find("prompt_tokens", "input_tokens")
    if has_tokens or not any("gen_ai." in name for name in fields.values):
        draft.set("weight-field", "llm_work", _WORK)
    if "steadyfleet" in fields.values:
        return "`collect`"
    if group or "startTime" in fields.values:
        return "LiteLLM"
    _leave_out_clients_of_litellm(draft, sample)
    draft.notes.append("If traces are sampled, divide the capacities by the same factor.")
    return "OpenTelemetry's GenAI attributes"


def _leave_out_clients_of_litellm(draft: Draft, sample: Sample) -> None:
    """A client's span lacks LiteLLM's id of the call, so the two would count as two requests."""
    calls = [event for event in sample.events if event.get("gen_ai.response.id")]
    own = [call for call in calls if call.get("litellm.call_id")]
    answers = {call["gen_ai.response.id"] for call in own}
    services = {call.get("service.name") for call in calls if call["gen_ai.response.id"] in answers}
    services -= {None, *(call.get("service.name") for call in own)}
    if services:
        tests = [f"service.name!={glob.escape(name)}" for name in sorted(map(str, services))]
        draft.extend("where", tests, "LiteLLM reports these services' calls too.")


def _choose_weight(draft: Draft, fields: _Fields) -> None:
    tokens = [fields.find(*names) for names in _TOKENS]
    if weight := fields.find("weight"):
        draft.set("weight-field", weight, "The work in a request.")
    elif all(tokens) and "row-span" in draft:
        draft.set("weight-field", " + ".join(filter(None, tokens)), "The tokens in a row.")
    elif all(tokens):
        names = filter(None, [*tokens, fields.find("cached_tokens")])
        draft.set("weight-field", f"llm_work({', '.join(names)})", _WORK)
    elif weight := fields.find(*_WEIGHTS):
        draft.set("weight-field", weight, "The work in a request. `a + 4*b` weighs the terms.")
    elif "weight-field" not in draft and (count := fields.find(*_COUNTS)):
        draft.notes.append(
            f"Each row counts as one request. If the field {count} is a sum of requests, run this"
            f" again with --weight-field {count} and with the time that a row covers as --row-span."
        )


def _choose_status(draft: Draft, fields: _Fields, sample: Sample) -> None:
    """Name the HTTP status, and the request's id if the log has retries or repeated lines."""

    def is_http(name: str) -> bool:
        return any(re.fullmatch(r"[1-5]\d\d(\.0)?", value) for value in fields.values[name])

    found = filter(None, map(fields.find, (*STATUS, "statusCode")))
    if not (status := next(filter(is_http, found), None)):
        return
    if status not in STATUS:
        draft.set("status-field", status, "Refusals are left out, and failures count as usual.")
    if not (id_ := fields.find("request_id", "x_request_id")):
        return
    # One id may also be passed on through all calls of an agent.
    served = (event for event in sample.events if str(event.get(status)).startswith("2"))
    answers = Counter(id_ for id_, _ in {(one.get(id_), str(one)) for one in served} if id_)
    if max(fields.values[id_].values()) > 1 == max(answers.values(), default=1):
        draft.set("id-field", id_, "A retry, or a line that was sent again, counts once.")


def _envoy(draft: Draft, fields: _Fields, sample: Sample) -> str | None:
    if "Envoy" in sample.formats and "node-field" not in draft:
        # The upstream in the default log is one replica's address.
        _choose_node(draft, fields, _varied(fields, ("authority", "path")))
    return "Envoy" if fields.find("upstream_cluster") else None


def _varied(fields: _Fields, names: Iterable[str]) -> str | None:
    """The first of these that has several values, or else the first that is there."""
    found = list(filter(None, map(fields.find, names)))
    return max(found, key=lambda name: len(fields.values[name]) > 1, default=None)


def _choose_node(draft: Draft, fields: _Fields, name: str | None) -> None:
    if name is None:
        raise fields.missing("node", "--node-field", draft)
    draft.set("node-field", name, "What a request is for.")
    values = fields.values[name]
    for pattern in _NAMES_INSIDE:
        if 2 * sum(n for value, n in values.items() if re.search(pattern, value)) >= values.total():
            draft.set("node-pattern", pattern, "The part of that field that names the node.")
    if any("?" in value for value in values):
        draft.set(
            "node-pattern", _WITHOUT_QUERY, "A query is no part of a name, and may hold a key."
        )
