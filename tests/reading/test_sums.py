"""Grafana's exports and saved Prometheus results, whose rows are sums."""

import json

import pytest

from steadyfleet_pipeline.errors import Failure
from steadyfleet_pipeline.reading.files import read_rows
from steadyfleet_pipeline.reading.rejections import Rejections
from steadyfleet_pipeline.reading.rules import Rules
from support.reading import T0, decode, read

SUMS = [("llama", T0, 2300, -1), ("qwen", T0, 7, -1), ("llama", T0 + 30_000, 1_150_000, -1)]
A, B = "2026-01-05 08:00:00", "2026-01-05 08:00:30"
WIDE = f'"Time","llama","qwen"\r\n{A},2.30 K,7\r\n{B},1.15 Mil,\r\n'
SERIES = [
    {
        "metric": {"job": "vllm", "m": "llama"},
        "values": [[T0 / 1000, "2300"], [T0 / 1000 + 30, "1.15e6"]],
    },
    {"metric": {"job": "vllm", "m": "qwen"}, "values": [[T0 / 1000, "7"]]},
]


def answer(result, kind="matrix"):
    return json.dumps({"status": "success", "data": {"resultType": kind, "result": result}})


FILES = {
    "wide": WIDE,
    "wide, for Excel": "\ufeffsep=;\r\n" + WIDE.replace(",", ";"),
    "wide, unformatted": f'"Time","llama","qwen"\n{T0},2300,7\n{T0 + 30_000},1150000,undefined\n',
    "wide, joined": f'"Time","llama"\n{A},2300\n"Time","qwen"\n{A},7\n"Time","llama"\n{B},1150 k\n',
    "long": f'"Time","m","Value #A"\n{A},llama,2.30 K\n{A},qwen,7\n{B},llama,1.15 M\n{B},qwen,\n',
    "Prometheus": answer(SERIES),
    "Prometheus, from jq": json.dumps(json.loads(answer(SERIES)), indent=2),
}


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("flags", [{}, {"node_field": "m", "weight_field": "replicas"}])
def test_each_form_gives_the_same_sums(name, flags, saved):
    result = read(path := saved(FILES[name]), **flags)
    assert (result.requests, result.rejected) == (SUMS, [])
    assert "--row-span" in result.report
    sent = [row.value for row in read_rows([str(path)], Rules.of(**flags), Rejections())]
    assert decode(sent, **flags).requests == SUMS


def test_a_table_that_grafana_did_not_write_is_not_reshaped_unasked(saved):
    path = saved(WIDE.replace('"', "").replace("qwen", "code"))
    with pytest.raises(Failure, match=r"--node-field\. If .* give --node-field '\*'\.$"):
        read(path)
    assert read(path, node_field="*").weights == [2300, 7, 1_150_000]
    result = read(saved(f"Time,node,Value\n{A},a,5\n"))
    assert result.weights == [1] and "give --weight-field Value" in result.report


def test_labels_are_fields_and_several_need_a_choice(saved):
    other = {
        "metric": {"job": "tgi", "m": "qwen"},
        "values": [[T0 / 1000, "NaN"], [T0 / 1000 + 600, "1"]],
    }
    path = saved(answer([*SERIES, other]))
    with pytest.raises(Failure, match=r"no 'node' field \(found 'job', 'm'"):
        read(path)
    assert read(path, node_field="m", where="job=vllm").requests == SUMS
    result = read(path, node_field="m", weight_field="30*value")
    assert (result.weights[-1], result.reasons) == (30, ["bad_weight"])
    assert "'30*value'. Steps at which no series has a value" in result.report


def test_other_answers_of_prometheus(saved):
    assert read(saved(json.dumps(SERIES)), node_field="m").requests == SUMS  # From promtool.
    instant = answer([{"metric": {"m": "qwen"}, "value": [T0 / 1000, "7"]}], "vector")
    assert read(saved(instant)).requests == SUMS[1:2]
    error = json.dumps({"status": "error", "errorType": "bad_data", "error": "too many points"})
    for text, message in ((answer([]), "no events"), (error, "too many points")):
        with pytest.raises(Failure, match=message):
            read(saved(text), show_content=True)
