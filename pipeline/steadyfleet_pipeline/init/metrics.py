"""Looking at a Prometheus server: what it tells of the nodes, and how `follow` will read it."""

import glob
import math
import time
from collections import defaultdict
from collections.abc import Collection, Sequence

from steadyfleet import llm_work
from steadyfleet.internal import show_duration
from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.init.draft import Draft
from steadyfleet_pipeline.init.gateway_query import choose_query
from steadyfleet_pipeline.init.model_servers import History, compare_with_replicas
from steadyfleet_pipeline.init.traffic import MINUTE_MS, WORK, Traffic
from steadyfleet_pipeline.output.progress import Progress
from steadyfleet_pipeline.output.records import iso
from steadyfleet_pipeline.output.text import listed
from steadyfleet_pipeline.prometheus import discovery
from steadyfleet_pipeline.prometheus.client import Prometheus
from steadyfleet_pipeline.prometheus.demand import read_demand
from steadyfleet_pipeline.prometheus.discovery import Scraped
from steadyfleet_pipeline.prometheus.exporters import (
    GATEWAYS,
    MODEL_SERVERS,
    NAMING_GATEWAYS,
    Exporter,
    Gateway,
    Metric,
    ModelServer,
)
from steadyfleet_pipeline.prometheus.names import no_shared_name
from steadyfleet_pipeline.prometheus.observed.model import Work
from steadyfleet_pipeline.prometheus.observed.observer import Observer, require_work_as_weight
from steadyfleet_pipeline.prometheus.observed.scrapes import STEP_MS
from steadyfleet_pipeline.prometheus.promql import counters_in
from steadyfleet_pipeline.prometheus.steps import requested_times, times_between
from steadyfleet_pipeline.reading.rejections import Rejections
from steadyfleet_pipeline.reading.rules import Rules
from steadyfleet_pipeline.settings.fleets import node_aliases
from steadyfleet_pipeline.settings.prometheus_options import (
    DEFAULT_DELAY_MS,
    OBSERVATION_DELAY_MS,
    PrometheusOptions,
    row_span_ms,
)
from steadyfleet_pipeline.settings.redaction import login_of

OBSERVED_MS = 86_400_000
"""Without --query-start, observations are read for the last day that has any."""
_FOLLOWED = "The server that `follow` and `up` ask."

Servers = Sequence[Scraped[ModelServer]]


def survey_server(
    draft: Draft, url: str, progress: Progress | None, has_callback: bool = False
) -> Traffic:
    """Use the user's query, or else the model servers' metrics, or else a gateway's."""
    server, times = _server_and_times(draft, url)
    draft.set("prometheus", server.url, _FOLLOWED)
    if "query" not in draft and (servers := _model_servers(server, times)):
        require_work_as_weight(draft.config())
        draft.set("capacity", "auto", "What a replica serves is learned from its metrics.")
        if not has_callback:
            draft.set("weight-field", "llm_work", "The unit of the observations' work.")
            draft.set("topic", "observations", "`follow` writes this topic, and `run` reads it.")
        gateways = discovery.find(server, NAMING_GATEWAYS, times)
        _describe(draft, server, [*servers, *gateways])
        wakes = [_match_gateway(draft, server, each, servers, times) for each in gateways]
        history = _history(draft, url, servers, times, progress)
        history.traffic.describe(draft)
        history.set_pool(draft)
        compare_with_replicas(draft, server.url, servers)
        if not (has_callback or any(wakes)):
            history.keep_last_replicas(draft)
        return history.traffic

    draft.set("topic", "demand", "`follow` writes the sums to this topic, and `run` reads them.")
    draft.set("row-span", show_duration(MINUTE_MS), "The step. Each row is the sum for this long.")
    if "query" in draft:
        draft.findings["Format"] = "Prometheus, with your query"
        for counter in counters_in(draft.value("query")):
            _refuse_shared_addresses(server, counter, times)
    elif gateways := discovery.find(server, GATEWAYS, times)[:1]:
        _refuse_shared_addresses(server, gateways[0].counter, times)
        choose_query(draft, server, gateways[0], times, row_span_ms(draft.config()))
        _describe(draft, server, gateways)
    else:
        known = ", ".join(dict.fromkeys(each.name for each in (*MODEL_SERVERS, *GATEWAYS)))
        raise Failure(
            f"Prometheus at {server.url} has no metrics that we know ({known}) since"
            f" {iso(times[0])}. Give yours, as in --query 'sum by (model) (rate(x_total[2m]))'."
        )
    return _measure_sums(draft, url, server, progress)


def measure_capacities(draft: Draft, url: str, traffic: Traffic) -> None:
    """Take the capacities from the model servers' metrics, for requests from somewhere else."""
    if traffic.unit not in ("tokens", WORK):
        raise Failure("--vllm measures tokens, but the requests have none. Give --weight-field.")
    server, times = _server_and_times(draft, url)
    if not (servers := _model_servers(server, times)):
        raise Failure(
            f"Prometheus at {server.url} has no vLLM or SGLang metrics since {iso(times[0])}."
        )
    served = _served_names(server, servers, times)
    for gateway in discovery.find(server, NAMING_GATEWAYS, times):
        _join_names(draft, _deployments(server, gateway.exporter, times), served, traffic.work)
    work = _work_as_in(traffic)
    history = _history(draft, url, servers, times, None, work)
    if history.set_capacities(draft, traffic):
        history.set_pool(draft)
        if traffic.last > min(found.first for found in servers):
            compare_with_replicas(draft, server.url, servers)
        if work is llm_work and not any(key in draft for key in ("topic", "node-field")):
            draft.set("prometheus", server.url, _FOLLOWED)


def _work_as_in(traffic: Traffic) -> Work:
    if traffic.unit == "tokens":
        return lambda prompt, output, _: prompt + output
    if traffic.rows and not traffic.has_cached:
        return lambda prompt, output, _: llm_work(prompt, output)
    return llm_work


def _history(
    draft: Draft,
    url: str,
    servers: Servers,
    times: range,
    progress: Progress | None,
    work: Work = llm_work,
) -> History:
    start, end = times[0] - times.step, max(found.last for found in servers)
    if draft.value("query-start") is None:
        start = max(start, end - OBSERVED_MS)
    observer = Observer(draft.config(), url, work)
    history = History(draft, observer.history(times_between(start, end, STEP_MS), progress))
    if not history.nodes:
        raise Failure("--only-nodes, --ignore-nodes and --replica-labels leave no replica.")
    return history


def _measure_sums(draft: Draft, url: str, server: Prometheus, progress: Progress | None) -> Traffic:
    config, rejections, span = draft.config(), Rejections("row"), row_span_ms(draft.config())
    traffic = Traffic(draft.value("weight-field") or "weight", span)
    for batch in read_demand(config, url, Rules.from_config(config), span, progress):
        traffic.add(batch)
        rejections.add(batch)
    rejections.require_usable(server.url)
    draft.notes += rejections.lines()
    for alias, node in node_aliases(config).items():
        if alias in traffic.work:
            traffic.work[node] += traffic.work.pop(alias)
    traffic.describe(draft)
    return traffic


def _server_and_times(draft: Draft, url: str) -> tuple[Prometheus, range]:
    config = draft.config()
    server = Prometheus.from_config(config, url)
    for given, what, variable in (
        (server.headers, "--prometheus-header", "HEADER"),
        (login_of(url), "The login in the address", "AUTH"),
    ):
        if given:
            again = f"Give it to each command again, or set STEADYFLEET_PROMETHEUS_{variable}."
            draft.notes.append(f"{what} is not stored. {again}")
    return server, requested_times(config.read(PrometheusOptions), STEP_MS, OBSERVATION_DELAY_MS)


def _model_servers(server: Prometheus, times: range) -> Servers:
    servers = discovery.find(server, MODEL_SERVERS, times)
    for found in servers:
        _refuse_shared_addresses(server, found.counter, times)
    return servers


def _refuse_shared_addresses(server: Prometheus, counter: Metric | str, times: range) -> None:
    if shared := discovery.shared_addresses(server, counter, times):
        raise Failure(shared.advice)


def _match_gateway(
    draft: Draft, server: Prometheus, found: Scraped[Gateway], servers: Servers, times: range
) -> bool:
    """Join its names to the replicas'. True if its failures can then wake a model."""
    if shared := discovery.shared_addresses(server, found.counter, times):
        draft.notes.append(f"The gateway's failures are left out: {shared.advice}")
        return False
    gateway, served = found.exporter, _served_names(server, servers, times)
    asked = _deployments(server, gateway, times)
    _join_names(draft, asked, served, served)
    aliases = node_aliases(draft.config())
    nodes, answered = ({aliases.get(name, name) for name in each} for each in (served, asked))
    if elsewhere := sorted(name for name in answered - nodes if not draft.has_node(name)):
        comment = "The gateway got answers for these, but no replica has such a name."
        draft.extend("ignore-nodes", [*map(glob.escape, elsewhere)], comment)
        draft.notes.append(
            f"The file leaves out {listed(elsewhere)}: the gateway got answers, but no replica has"
            " that name. If a replica has another name for it, move it to that node's `aliases`."
        )
    failing = discovery.label_values(server, gateway.failed[0], [gateway.label], times)
    if unseen := sorted({aliases.get(name, name) for (name,) in failing} - answered - nodes):
        draft.notes.append(
            f"Requests for {listed(unseen)} only ever failed, so their replicas' names are not"
            " known. If those differ, add them as `aliases`."
        )
    if problem := no_shared_name("the gateway's requests", answered, "the replicas", nodes):
        draft.notes.append(problem)
    return not problem


def _served_names(server: Prometheus, servers: Servers, times: range) -> set[str]:
    return {
        name
        for found in servers
        for (name,) in discovery.label_values(server, found.counter, [found.exporter.label], times)
    }


def _deployments(server: Prometheus, gateway: Gateway, times: range) -> dict[str, set[str]]:
    """For each name that clients got answers for, the names that its servers may know it by."""
    names, labels = defaultdict[str, set[str]](set), [gateway.label, gateway.served_label]
    for asked, served in discovery.label_values(server, gateway.work, labels, times):
        if asked:
            names[asked] |= {served, served.partition("/")[2]}  # with and without a provider
    return names


def _join_names(
    draft: Draft, deployments: dict[str, set[str]], served: set[str], nodes: Collection[str]
) -> None:
    """Make a gateway's name and a server's one node, where exactly one of them is in `nodes`."""
    for asked, names in sorted(deployments.items()):
        if len(theirs := names & served) != 1:
            continue
        aliases = node_aliases(draft.config())
        pair = {aliases.get(name, name) for name in (asked, *theirs)}
        if len(known := pair & {aliases.get(name, name) for name in nodes}) == 1:
            draft.add_aliases(min(known), pair - known)


def _describe(draft: Draft, server: Prometheus, used: Sequence[Scraped[Exporter]]) -> None:
    names = " and ".join(dict.fromkeys(f"{found.exporter.name}'s" for found in used))
    scraped = f"scraped about every {used[0].interval:.0f} s"
    draft.findings["Format"] = f"Prometheus, with {names} metrics, {scraped}"
    copies = {label for found in used for label in found.copies}
    if copies != {discovery.USUAL_COPY_LABEL}:
        draft.findings["Copies"] = (
            f"series count once if they differ only in {listed(sorted(copies))}"
        )
    if prefill := [matcher for found in used for matcher in found.not_prefill]:
        draft.findings["Prefill"] = f"only replicas with {listed(prefill)} count, each prompt once"
    _measure_lag(draft, server, used[0])


def _measure_lag(draft: Draft, server: Prometheus, found: Scraped[Exporter]) -> None:
    now = int(time.time() * 1000)
    if not (newest := server.series(f"max(timestamp({found.counter}))", range(now, now + 1))):
        draft.findings["Lag"] = "there is no sample from the last 5 minutes"
        return
    age = max(0, now / 1000 - max(newest[0].numbers.values()))
    draft.findings["Lag"] = f"the newest sample is {age:.0f} s old"
    if age > found.interval + DEFAULT_DELAY_MS / 1000:
        comment = "How long samples take to arrive, going by the age of the newest."
        draft.set("query-delay", f"{math.ceil(age)}s", comment)
