"""No command quotes its input, in which any text may be a prompt or a key."""

import json
import random
from pathlib import Path

import pytest

from steadyfleet_pipeline.errors import Failure
from support import gateways
from support.command import in_process
from support.reading import decode, read

PROMPT, KEY = "my zebra has a rash, what now?", "sk-9zebra8Xq7Lm2Rt5Vb1"
TIME = '"time":"2026-01-05T08:00:00Z"'
GOOD = f'{{"node":"a",{TIME}}}'
BAD = [
    f'{{"prompt":"{PROMPT}"',
    PROMPT,
    f'"{KEY}"',
    f'{{"prompt":"{PROMPT}","api_key":"{KEY}"}}',
    f'{{"{KEY}":1,"{PROMPT}":2,"a":3,"b":4,"c":5}}',
    json.dumps({"model": "a", "prompt": json.dumps({"zebra": 1})}),
    f'{{"node":"a","time":"{PROMPT}"}}',
    f'{{"node":"a",{TIME},"weight":"{KEY}"}}',
    f'{{"node":"a",{TIME},"input_tokens":"{KEY}"}}',
    f'{{"node":"{PROMPT * 50}",{TIME}}}',
    f'{{"node":"{PROMPT}\\n{KEY}",{TIME}}}',
    f'{{"{KEY}":[{{"node":"a"}}],"{PROMPT}":[{{"node":"b"}}]}}',
    f'{{"resourceLogs":[{{"scopeLogs":[{{"logRecords":[{{"timeUnixNano":"{KEY}"}}]}}]}}]}}',
    f'{{"status":"error","errorType":"x","error":"{KEY}"}}',
    f'{{"steadyfleet":1,"outcome":"{KEY}"}}',
]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(*lines):
    Path("log").write_text("".join(f"{line}\n" for line in lines))
    return "log"


@pytest.mark.parametrize("value", BAD)
def test_a_rejected_record_is_quoted_only_when_asked(value):
    result = decode([value.encode()])
    assert result.rejected and "zebra" not in result.report
    asked = decode([value.encode()], show_content=True).report
    assert "zebra" in asked or "--show-content" not in result.report


@pytest.mark.parametrize(
    ("lines", "flags"),
    [
        ([PROMPT, PROMPT], {}),
        (["zebra,chat,1767600000", "hello,chat,1767600001"], {}),
        ([f"{KEY},zebra", "a,b"], {}),
        (["node,time", "a,1767600000", f"a,1767600000,{KEY}", KEY], {}),
        (["node,took", "a,1", f"a,{KEY}"], {"duration_field": "took"}),
        (["model=a", PROMPT], {"line_pattern": r"model=(?P<node>\w+)"}),
        (["node", "/models/a", f"/x?key={KEY}"], {"node_pattern": r"/models/(\w+)"}),
        (
            [
                json.dumps(
                    {"topic": "t", "partition": 0, "offset": 0, "payload": "", "payload_error": KEY}
                )
            ],
            {},
        ),
    ],
)
def test_no_file_is_quoted(lines, flags):
    try:
        said = read(saved(*lines), **flags).report
    except Failure as failure:
        said = str(failure)
    assert "--show-content" in said and "zebra" not in said


def test_no_damage_to_a_gateways_record_makes_it_quoted():
    rng = random.Random(0)
    event = gateways.litellm_event(1, "chat", messages=[{"content": PROMPT}], api_key=KEY)
    models = [json.dumps(event), json.dumps({"prompt": PROMPT, "key": KEY, "node": "a"})]
    values = []
    for _ in range(600):
        text = rng.choice(models)
        start, end = sorted(rng.randrange(len(text)) for _ in range(2))
        values.append((text[:start] + rng.choice(["", '"', "\n", "}"]) + text[end:]).encode())
    reports = [decode(values[at : at + 5]).report for at in range(0, len(values), 5)]
    assert sum("rejected" in report for report in reports) > 90
    assert not [report for report in reports if "zebra" in report]


def test_replay_and_its_report():
    Path("fleets.toml").write_text('[fleets.f]\nmatch = ["a"]\nservers = 2\n')
    log = saved(*[GOOD] * 40, *BAD, f'{{"node":"{KEY}",{TIME}}}')
    done = in_process("replay", log, "--config=fleets.toml", "--capacity=1/1s", "--report=r.html")
    assert "a text of 42 characters is cut off" in done.stderr and "unknown_fleet" in done.stderr
    assert "zebra" not in done.stdout + done.stderr + Path("r.html").read_text("utf-8")


def test_init_prints_names_and_no_values():
    log = saved(json.dumps({"api_key": KEY, "prompt": PROMPT, "when": 1}))
    said = in_process("init", log, status=1).stderr
    assert "'api_key', 'prompt', 'when'" in said and "zebra" not in said
    rows = ({"path": f"/ask?key={KEY}", "time": time} for time, _ in gateways.REQUESTS)
    said = in_process("init", saved(*map(json.dumps, rows))).stdout
    assert "Nodes: 1: /ask (100%)" in said
    rows = ({"model": f"{KEY}{at}", "time": gateways.START} for at in range(10_001))
    said += in_process("init", saved(*map(json.dumps, rows)), "--force", status=1).stderr
    assert (
        "over 10,000 values" in said and "zebra" not in said + Path("steadyfleet.toml").read_text()
    )
