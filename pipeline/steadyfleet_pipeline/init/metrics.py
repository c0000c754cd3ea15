"""Looking at a Prometheus server: which query gives each node's demand."""

import json
import math
import time
from collections import defaultdict
from collections.abc import Collection, Sequence

from steadyfleet.internal import show_duration
from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.init import model_servers
from steadyfleet_pipeline.init.draft import Draft
from steadyfleet_pipeline.init.model_servers import Servers
from steadyfleet_pipeline.init.traffic import MINUTE_MS, WORK, Traffic
from steadyfleet_pipeline.output.progress import Progress
from steadyfleet_pipeline.output.records import iso
from steadyfleet_pipeline.output.text import figure, listed
from steadyfleet_pipeline.prometheus import discovery, queries
from steadyfleet_pipeline.prometheus.client import Prometheus
from steadyfleet_pipeline.prometheus.demand import read_demand
from steadyfleet_pipeline.prometheus.exporters import GATEWAYS, MODEL_SERVERS, Exporter, Gateway
from steadyfleet_pipeline.prometheus.names import no_shared_name
from steadyfleet_pipeline.prometheus.promql import counters_in
from steadyfleet_pipeline.prometheus.queries import Scraped
from steadyfleet_pipeline.prometheus.steps import requested_times
from steadyfleet_pipeline.prometheus.work import USUAL_TOKENS
from steadyfleet_pipeline.reading.rejections import Rejections
from steadyfleet_pipeline.reading.rules import Rules
from steadyfleet_pipeline.settings.fleets import node_aliases
from steadyfleet_pipeline.settings.prometheus_options import (
    DEFAULT_DELAY_MS,
    PrometheusOptions,
    row_span_ms,
)
from steadyfleet_pipeline.settings.redaction import login_of

TOPIC = "demand"
_NAMING_GATEWAYS = [gateway for gateway in GATEWAYS if gateway.served_label]


def survey_server(draft: Draft, url: str, progress: Progress | None) -> Traffic:
    """Choose a query unless the user gave one, and measure its demand."""
    server, times = _server_and_times(draft, url)
    draft.set("row-span", show_duration(MINUTE_MS), "The step. Each row is the sum for this long.")
    servers: Servers = []
    wakes = True
    if "query" in draft:
        draft.findings["Format"] = "Prometheus, with your query"
        for counter in counters_in(draft.value("query")):
            if problem := discovery.shared_address(server, counter, times):
                raise Failure(problem)
    else:
        servers, wakes = _choose_query(draft, server, times)
    draft.set("prometheus", server.url, "The server that `follow` and `up` ask.")
    draft.set("topic", TOPIC, "`follow` writes the sums to this topic, and `run` reads them.")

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
    if servers:
        model_servers.estimate(draft, server, servers, times, traffic, prompts_once=True)
    if not wakes:
        model_servers.keep_last_replicas(draft, server, servers, times)
    return traffic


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
    for gateway in discovery.find(server, _NAMING_GATEWAYS, times):
        _join_names(draft, _deployments(server, gateway, times), served, traffic.work)
    model_servers.estimate(draft, server, servers, times, traffic, prompts_once=False)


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
    return server, requested_times(config.read(PrometheusOptions), MINUTE_MS)


def _model_servers(server: Prometheus, times: range) -> Servers:
    servers = discovery.find(server, MODEL_SERVERS, times)
    for found in servers:
        if problem := discovery.shared_address(server, found.counter, times):
            raise Failure(problem)
    return servers


def _choose_query(draft: Draft, server: Prometheus, times: range) -> tuple[Servers, bool]:
    """The work comes from the model servers, or else from the gateway, which adds its failures.

    Returns the model servers, and whether the query can wake a model that has no replica.
    """
    servers = _model_servers(server, times)
    gateways = discovery.find(server, _NAMING_GATEWAYS if servers else GATEWAYS, times)[:1]
    if gateways and (problem := discovery.shared_address(server, gateways[0].counter, times)):
        if not servers:
            raise Failure(problem)
        draft.notes.append(f"The query leaves the gateway out: {problem}")
        gateways = []
    used: list[Scraped[Exporter]] = [*servers, *gateways]
    if not used:
        known = ", ".join(dict.fromkeys(each.name for each in (*MODEL_SERVERS, *GATEWAYS)))
        raise Failure(
            f"Prometheus at {server.url} has no metrics that we know ({known}) since"
            f" {iso(times[0])}. Give yours, as in --query 'sum by (model) (rate(x_total[2m]))'."
        )
    label, unit = used[0].exporter.label, used[0].exporter.unit
    work = [*map(queries.served, servers)] or [queries.passed_through(gateways[0])]
    query, comment = queries.demand(label, work), f"The {unit} a second for each node."
    wakes = False
    if gateways and (failed := _failures(draft, server, gateways[0], servers, times)):
        usual = discovery.usual_work(server, used[0], times)
        usual = usual or (USUAL_TOKENS if unit == "tokens" else 1)
        factor = usual * 1000 / row_span_ms(draft.config())
        query += f" or {queries.failed_demand(label, gateways[0].exporter.label, failed, factor)}"
        comment += f" A request that failed for want of replicas counts as {figure(usual)}."
        draft.set("query-per", "1s", "The query's values are rates.")
        wakes = True
    draft.set("query", query, comment)
    draft.set("node-field", label, "The label that names the node.")
    draft.set("weight-field", unit, "What the sums are called, on the topic and in reports.")
    _describe(draft, used)
    _measure_lag(draft, server, used[0])
    return servers, wakes


def _failures(
    draft: Draft, server: Prometheus, gateway: Scraped[Gateway], servers: Servers, times: range
) -> str | None:
    """The query for the failures of the pool's models, unless their names cannot be matched."""
    label, elsewhere = gateway.exporter.label, []
    if servers:
        served, asked = _served_names(server, servers, times), _deployments(server, gateway, times)
        _join_names(draft, asked, served, served)
        named = model_servers.node_namer(draft)
        nodes = set(map(named, served))
        if problem := no_shared_name("its requests", [*map(named, asked)], "the replicas", nodes):
            draft.notes.append(f"The query leaves the gateway out: {problem}")
            return None
        if elsewhere := sorted(name for name in asked if named(name) not in nodes):
            draft.notes.append(
                f"The query leaves out {listed(elsewhere)}: the gateway got answers, but no replica"
                " has that name. If a replica has another name for it, add that to `aliases`, and"
                " run `init` again with --config."
            )
        failing = discovery.label_values(server, gateway.exporter.failed, [label], times)
        if unseen := sorted(name for (name,) in failing if name not in asked.keys() | nodes):
            draft.notes.append(
                f"Requests for {listed(unseen)} only ever failed, so their replicas' names are not"
                " known. If those differ, add them as `aliases`."
            )
    matchers = [f"{label}!={json.dumps(name, ensure_ascii=False)}" for name in elsewhere]
    return queries.failures(gateway, row_span_ms(draft.config()), matchers)


def _served_names(server: Prometheus, servers: Servers, times: range) -> set[str]:
    return {
        name
        for found in servers
        for (name,) in discovery.label_values(server, found.counter, [found.exporter.label], times)
    }


def _deployments(
    server: Prometheus, gateway: Scraped[Gateway], times: range
) -> dict[str, set[str]]:
    """For each name that clients got answers for, the names that its servers may know it by."""
    exporter, names = gateway.exporter, defaultdict[str, set[str]](set)
    labels = [exporter.label, exporter.served_label]
    for asked, served in discovery.label_values(server, exporter.work[0], labels, times):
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
        named = model_servers.node_namer(draft)
        pair = set(map(named, (asked, *theirs)))
        if len(known := pair.intersection(map(named, nodes))) == 1:
            draft.add_aliases(min(known), pair - known)


def _describe(draft: Draft, used: Sequence[Scraped[Exporter]]) -> None:
    names = " and ".join(f"{found.exporter.name}'s" for found in used)
    scraped = f"scraped about every {used[0].interval:.0f} s"
    draft.findings["Format"] = f"Prometheus, with {names} metrics, {scraped}"
    copies = {label for found in used for label in found.copies}
    if copies != {discovery.USUAL_COPY_LABEL}:
        draft.findings["Copies"] = (
            f"series count once if they differ only in {listed(sorted(copies))}"
        )
    if prefill := [matcher for found in used for matcher in found.not_prefill]:
        draft.findings["Prefill"] = f"only replicas with {listed(prefill)} count, each prompt once"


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
