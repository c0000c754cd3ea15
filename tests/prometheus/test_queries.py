"""`replay`, `tune` and `--actual` against a real Prometheus."""

import json
import tomllib
from collections import Counter
from urllib.parse import urlencode

import pytest

from steadyfleet_pipeline.driver.definitions import FleetDefinitions
from steadyfleet_pipeline.kafka.embedded import HOST, free_port
from steadyfleet_pipeline.prometheus.client import Series
from steadyfleet_pipeline.prometheus.missing import AbsentSeries, without_gaps
from steadyfleet_pipeline.prometheus.steps import steps_of
from steadyfleet_pipeline.reading.rules import Rules
from steadyfleet_pipeline.recording.source import Recording, recording_config
from support import prometheus, vllm
from support.clusters import certificates
from support.command import in_process, parsed
from support.vllm import OUTAGE, REPLICAS, TOKENS

FLEET = ["--servers", "6", "--capacity", "1000/1s"]


def rows(url, *words):
    """Each (node, seconds, weight) that `replay` is fed."""
    args = parsed("replay", url, *FLEET, *words)
    config = recording_config(args)
    recording = Recording(args.sources, config, FleetDefinitions.from_config(config))
    return [
        (batch.names[node], time // 1000, weight)
        for batch in recording.batches()
        if len(batch)
        for node, time, weight in zip(batch.nodes, batch.times, batch.weights, strict=True)
    ]


def totals(found):
    sums = Counter()
    for node, _, weight in found:
        sums[node] += weight
    return sums


@pytest.mark.parametrize(
    "words",
    [
        ["--query", TOKENS],
        ["--query", TOKENS.replace("rate", "increase")],
        ["--query", TOKENS.replace("rate", "increase").replace("1m", "5m")],
        ["--query", TOKENS, "--row-span", "5m"],
        ["--query", TOKENS.replace("rate", "increase"), "--row-span", "30s"],
        ["--query", f"60 * {TOKENS}", "--query-per", "1m"],
        [
            "--query",
            TOKENS.replace("model_name", "model_name, instance"),
            "--node-field=model_name",
        ],
    ],
)
def test_rates_and_increases_give_the_same_sums(metrics, words):
    start = -(-(metrics.start + 600) // 300) * 300 - metrics.start
    found = rows(metrics.url, *words, *metrics.between(start // 60, start // 60 + 30))
    assert totals(found) == pytest.approx({"chat": 1200 * 1800, "code": 180_000, "embed": 72_000})


def test_a_range_of_over_11000_steps_has_each_step_once(metrics):
    words = ["--query", TOKENS, "--row-span", "1s", "--only-nodes", "chat"]
    found = rows(metrics.url, *words, *metrics.between(170, 370))
    assert [time - metrics.start for _, time, _ in found] == list(range(170 * 60 + 1, 370 * 60 + 1))
    assert totals(found) == pytest.approx({"chat": 1200 * 12_000})


def test_an_outage_is_not_zero_demand_and_a_model_that_has_gone_is(metrics):
    words = [metrics.url, *FLEET, "--query", TOKENS, *metrics.between(250, 450)]
    done = in_process("replay", *words, "--idle-after", "5m", "--moves", "-")
    moves = map(json.loads, done.stdout.splitlines())
    assert {move["from"] for move in moves if move["reason"] == "idle"} == {"embed"}
    # Nothing says that the replica of `embed` is gone, so its last value holds for five steps.
    assert f"data is missing in {len(OUTAGE) + 5} of 200 steps" in done.stderr
    assert "a row of 1m is 60 times the value" in done.stderr
    found = rows(metrics.url, "--query", f"{TOKENS} or vector(0)", "--query-per=1s", *words[-4:])
    assert totals(found)["chat"] == pytest.approx(1200 * 60 * 200)


def test_a_value_that_is_not_a_number_is_missing_too():
    page = [
        Series({"model": "a"}, [(60, "1"), (120, "NaN"), (180, "+Inf"), (240, "4")]),
        Series({"model": "b"}, [(60, "5"), (120, "6")]),
    ]
    steps = without_gaps(steps_of(page, Rules.of().node), 60_000)
    assert [
        {dict(key)["node"]: (value, key in step.repeated) for key, value in step.values.items()}
        for step in steps
    ] == [
        {"a": (1, False), "b": (5, False)},
        {"a": (1, True), "b": (6, False)},
        {"a": (1, True), "b": (6, True)},
        {"a": (4, False)},
    ]


@pytest.mark.parametrize(
    ("others", "held"),
    [
        ([5] * 8, [10] * 5 + [0] * 3),
        ([9, 13, 15, 15], [6, 2, 0, 0]),  # The node's other replica takes the work over.
        ([1, 1], [10, 10]),
        ([0] * 8, [10] * 8),  # Nothing at all has traffic, so the scrapes may be failing.
    ],
)
def test_an_absent_series_holds_the_work_that_no_other_has_taken_over(others, held):
    page = [
        Series({"node": "a", "pod": "0"}, [(0, "10")]),
        Series({"node": "a", "pod": "1"}, [(60 * i, str(n)) for i, n in enumerate([5, *others])]),
    ]
    absent = AbsentSeries(None, "a:recorded:rate", "node")
    steps = list(without_gaps(steps_of(page, Rules.of().node), 60_000, absent=absent))
    found = [step.values.get((("node", "a"), ("pod", "0")), 0) for step in steps[1:]]
    assert found == pytest.approx(held)


def test_replica_counts_from_a_query_or_its_result_score_as_those_in_a_table(metrics, tmp_path):
    start, gone = metrics.at(0), metrics.at(306)  # A series outlasts its samples by 5 minutes.
    lines = [f"{start},chat,2", f"{start},code,2", f"{start},embed,1", f"{gone},embed,0"]
    (path := tmp_path / "replicas.csv").write_text("\n".join(["time,node,replicas", *lines]))
    # Requests for `embed` go on after its replica has gone, so that its count matters.
    query = f'{TOKENS} or label_replace(vector(40), "model_name", "embed", "", "")'
    words = ["replay", metrics.url, *FLEET, "--query", query, "--query-per", "1s", "--json"]

    def recorded(*actual):
        summary = json.loads(in_process(*words, *metrics.between(290, 330), *actual).stdout)
        return next(each["unserved"] for each in summary["policies"] if each["name"] == "recorded")

    expected = recorded("--actual", path)
    assert expected > 0
    assert recorded("--actual", metrics.url, "--actual-query", REPLICAS) == pytest.approx(
        expected, rel=0.05
    )
    bounds = {"start": metrics.at(291), "end": metrics.at(330), "step": 60}
    answer = prometheus.get(
        metrics.address, f"/api/v1/query_range?{urlencode({'query': REPLICAS, **bounds})}"
    )
    (saved := tmp_path / "replicas.json").write_text(answer)
    assert recorded("--actual", saved) == pytest.approx(expected, rel=0.05)


def test_tune_keeps_the_query_and_the_row_span(metrics, tmp_path):
    fixed = ["--demand=decay:5m", "--cost=shortfall", "--wake=auto", "--alpha=1", "--utilization=1"]
    words = ["--query", TOKENS, *metrics.between(80, 120), "--jobs=1", "--out", tmp_path / "t.toml"]
    in_process("tune", metrics.url, *FLEET, *fixed, *words)
    written = tomllib.loads((tmp_path / "t.toml").read_text())
    assert (written["query"], written["row-span"]) == (TOKENS, "1m")


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        (["URL", "--query-start=30d", "--query-end=719h"], 1, "no metrics of vLLM or SGLang"),
        (["URL", "--weight-field=tokens"], 2, "observations count llm_work"),
        (["URL", "--replica-labels=prod"], 2, "LABEL=REGEX"),
        (["URL", "--query", "rate(absent_total[1m])"], 1, "has no data for --query"),
        (["URL", "--query", "rate(", "--query-per", "1s"], 1, "refuses the query: "),
        (["URL", "--query", "rate(vllm:prompt_tokens_total[1m])"], 1, "'model_name'"),
        (["URL", "--query", "sum(rate(vllm:prompt_tokens_total[1m]))"], 1, "sum by ("),
        (["URL/grafana", "--query", TOKENS], 1, "answers 404, but with no query result"),
        (["URL", "--query", TOKENS, "--weight-field", "60*value"], 2, "only names the sums"),
        (["URL", "--query", TOKENS, "--query-start", "1h", "--query-end", "2h"], 2, "no step"),
        (["URL", "--query", TOKENS, "--actual", "URL"], 2, "needs --actual-query"),
        (["URL", "--query", TOKENS, "--actual-query", REPLICAS], 2, "needs its server"),
        (["URL", "a.csv", "--query", TOKENS], 2, "the only source"),
        (["a.csv", "--query", TOKENS], 2, "--query needs a server"),
        (["CLOSED", "--query", TOKENS], 1, "cannot be reached"),
    ],
)
def test_mistakes_are_named(metrics, words, status, message):
    closed = f"http://{HOST}:{free_port()}"
    words = [word.replace("URL", metrics.url).replace("CLOSED", closed) for word in words]
    said = in_process("replay", *words, *FLEET, status=status).stderr
    assert message in said


def test_mutual_tls_a_password_and_a_low_limit_on_samples(metrics, tmp_path, monkeypatch):
    certificates(tmp_path)
    web = {
        "tls_server_config": {
            "cert_file": "server.pem",
            "key_file": "server.key",
            "client_ca_file": "ca.pem",
            "client_auth_type": "RequireAndVerifyClientCert",
        },
        "basic_auth_users": {"me": "$2b$04$fxwEhzJ9KGFocCDbHnupse.pAbmdsvkRtOTfVmNUW5JuNSsje39z2"},
    }
    (tmp_path / "web.yml").write_text(json.dumps(web))
    flags = [f"--web.config.file={tmp_path}/web.yml", "--query.max-samples=200"]
    with vllm.Server(tmp_path, like=metrics).serve(*flags) as server:
        url = f"https://{server.address}"
        words = ["--query", TOKENS, *server.between(1, 100)]

        def refusal():
            return in_process("replay", url, *FLEET, *words, status=1).stderr

        assert "certificate verify failed" in refusal()
        words += ["--prometheus-ca", tmp_path / "ca.pem"]
        words += ["--prometheus-cert", tmp_path / "client.pem"]
        words += ["--prometheus-key", tmp_path / "client.key"]
        monkeypatch.setenv("STEADYFLEET_PROMETHEUS_AUTH", "me:wrong")
        assert "answers 401" in refusal()
        monkeypatch.setenv("STEADYFLEET_PROMETHEUS_AUTH", "me:pässword")
        assert rows(url, *words) == rows(metrics.url, *words[:6])


def test_tune_reads_observations_with_no_query(metrics, tmp_path):
    fixed = ["--demand=decay:5m", "--cost=shortfall", "--wake=auto", "--alpha=1", "--utilization=1"]
    words = [*metrics.between(80, 130), "--jobs=1", "--out", tmp_path / "t.toml"]
    in_process("tune", metrics.url, "--servers=6", "--capacity=auto", *fixed, *words)
    written = tomllib.loads((tmp_path / "t.toml").read_text())
    assert written["capacity"] == "auto" and not written.keys() & {"query", "row-span"}
