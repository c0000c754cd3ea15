"""What only the proxies before Prometheus do: take tokens, and give answers that are not whole."""

import base64
import json
from pathlib import Path

import pytest

from steadyfleet_pipeline.follow import service
from steadyfleet_pipeline.prometheus import client
from support.command import in_process
from support.kafka import read_committed, unique
from support.raw_http import OK, answering, dripping

FLEET = ["--servers", "6", "--capacity", "1000/1s"]
QUERY = [
    "--query",
    "rate(a[1m])",
    "--query-start=2026-01-05T08:00Z",
    "--query-end=2026-01-05T08:30",
]


def answer(**extra):
    series = {"metric": {"model": "a"}, "values": [[1767600060 + 60 * i, "1"] for i in range(30)]}
    body = {"status": "success", "data": {"resultType": "matrix", "result": [series]}}
    return OK + b"\r\n" + json.dumps(body | extra).encode()


def test_a_token_and_several_headers_are_sent(tmp_path, monkeypatch):
    (tmp_path / "token").write_text("from-file\n")
    with answering(lambda _: [answer()]) as proxy:
        words = ["replay", proxy.url, *QUERY, *FLEET]
        in_process(*words, "--prometheus-token-file", tmp_path / "token")
        in_process(*words, "--prometheus-header", "Authorization: Splunk abc")
        monkeypatch.setenv("STEADYFLEET_PROMETHEUS_TOKEN", "abc")
        assert (
            "Keep one" in in_process(*words, "--prometheus-header=authorization=b", status=2).stderr
        )
        monkeypatch.setenv("STEADYFLEET_PROMETHEUS_HEADER", "X-Scope-OrgID=team-a\r\nCookie: a=b\n")
        in_process(*words)
    first, second, third = (set(request.splitlines()) for request in proxy.requests)
    assert "Authorization: Bearer from-file" in first and "Authorization: Splunk abc" in second
    assert {"Authorization: Bearer abc", "X-Scope-OrgID: team-a", "Cookie: a=b"} <= third


@pytest.mark.parametrize("where", ["flag", "joined flag", "variable", "file"])
def test_headers_and_logins_are_sent_and_never_stored(where, broker, tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    header, shown = "X-API-Key=Secret-key", []
    more = {
        "flag": ["--prometheus-header", header],
        "joined flag": [f"--prometheus-header={header}"],
        "file": ["--config", own := tmp_path.parent / f"{tmp_path.name}.toml"],
    }.get(where, [])
    own.write_text(f'prometheus-header = ["{header}"]')
    if where == "variable":
        monkeypatch.setenv("STEADYFLEET_PROMETHEUS_HEADER", header)
    nothing = OK + b'\r\n{"status": "success", "data": {"result": []}}'
    with answering(lambda request: [nothing if "resets" in request else answer()]) as proxy:
        url, topic = proxy.url.replace("//", "//me:Secret%2Fword@"), unique()
        fixed = ["--demand=decay:5m", "--cost=shortfall", "--wake=auto", "--alpha=1", "--beta=1"]
        for words in (
            ["init", url],
            ["replay", url, *FLEET, "--report=report.html", "--actual", url, "--actual-query=a"],
            [
                "tune",
                url,
                *FLEET,
                *fixed,
                "--utilization=1",
                "--warmup=0",
                "--jobs=1",
                "--out=tuned.toml",
            ],
            ["follow", url, "--broker", broker, "--topic", topic, "--once"],
            ["replay", url, *FLEET, "--where=model=b"],
        ):
            monkeypatch.setattr("sys.argv", ["steadyfleet", *map(str, [*words, *QUERY, *more])])
            done = in_process(*words, *QUERY, *more, status=int("--where=model=b" in words))
            shown += [done.stdout, done.stderr]
    assert "set STEADYFLEET_PROMETHEUS_HEADER" in shown[0]
    login = "Authorization: Basic " + base64.b64encode(b"me:Secret/word").decode()
    assert all({"X-API-Key: Secret-key", login} <= {*one.splitlines()} for one in proxy.requests)
    stored = {path.name: path.read_text("utf-8") for path in Path().iterdir()}
    stored["topic"] = repr(read_committed(broker, topic))
    assert len(stored) == 4 and "weight" in stored["topic"]
    texts = stored | dict(enumerate(shown)) | {"log": caplog.text}
    assert [name for name, text in texts.items() if "Secret-" in text or "Secret%" in text] == []


@pytest.mark.parametrize(
    ("url", "header", "status"),
    [
        ("URL", "X-Key=Secret", 1),
        ("URL", "Cookie: id=Secret", 1),
        ("URL", "X Key=Secret", 2),
        ("URL?key=Secret", "A=b", 2),
        ("http://me:1/Secret@ADDRESS", "A=b", 1),
    ],
)
def test_no_error_shows_a_credential(url, header, status):
    def echo(request):
        sent = [line for line in request.splitlines() if "Secret" in line]
        return [answer(status="error", error=f"bad {sent}")]

    with answering(echo) as proxy:
        url = url.replace("URL", proxy.url).replace("ADDRESS", proxy.url.partition("//")[2])
        done = in_process(
            "replay", url, *QUERY, *FLEET, "--prometheus-header", header, status=status
        )
    assert done.stderr and "Secret" not in done.stderr


@pytest.mark.parametrize(
    ("parts", "said"),
    [
        (lambda: [answer(warnings=["store 10.0.0.7 is unavailable"])], "only a part of the data"),
        (lambda: [answer(isPartial=True)], "only a part of the data"),
        (lambda: [answer()[:-9]], "cut off"),
        (lambda: [OK + b"\r\n"], "cut off"),
        (lambda: [answer().replace(OK, OK + b"Content-Length: 999\r\n")], "cut off"),
        (lambda: dripping(answer()[:-9]), "gave no whole answer in 0.5 s"),
    ],
)
def test_follow_names_an_answer_that_is_not_whole_and_asks_again(
    parts, said, broker, monkeypatch, caplog
):
    monkeypatch.setattr(service, "RETRY_SECONDS", 0)
    monkeypatch.setattr(client, "MAX_DEADLINE_S", 0.5 if "0.5 s" in said else 60)
    whole = [answer(warnings=["PromQL warning: a remark"], infos=["PromQL info: another"])]
    with answering(lambda _: parts() if len(proxy.requests) == 1 else whole) as proxy:
        in_process("follow", proxy.url, *QUERY, "--broker", broker, "--topic", topic := unique())
    assert said in caplog.text and "address" not in caplog.text
    assert len(read_committed(broker, topic)) == 30
