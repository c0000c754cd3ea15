"""The real traces, as they are. The figures are those published with them."""

import csv
import gzip
from datetime import datetime

from steadyfleet_pipeline.reading.files import read_rows
from steadyfleet_pipeline.reading.rejections import Rejections
from steadyfleet_pipeline.reading.rules import Rules
from support.reading import decode, read
from support.traces import trace


def test_bikeshare():
    path = trace("bikeshare-2014.csv.gz")
    result = read(path, node_field="station", time_field="start_time", duration_field="duration_s")
    with gzip.open(path, "rt") as file:
        trips = list(csv.reader(file))[1:]
    assert (len(result.nodes), len(set(result.nodes)), result.report) == (326_339, 70, "")
    assert result.nodes == [trip[1] for trip in trips]
    assert result.times == [datetime.fromisoformat(trip[0]).timestamp() * 1000 for trip in trips]
    assert result.origins[result.durations.index(max(result.durations))] == 311_639


def test_wikipedia():
    path = trace("wikipedia-edits.jsonl.gz")
    flags = {"node_field": "channel", "time_field": "timestamp"}
    result = read(path, weight_field="added", **flags)
    assert (len(result.nodes), len(set(result.nodes))) == (24_433, 51)
    assert result.weights.count(0) == 11_096
    assert result.times == sorted(result.times)
    assert "line 12040: behind an earlier row, by up to 21." in result.report
    assert read(path, weight_field="delta", **flags).reasons == ["negative_weight"] * 9657
    by_country = read(path, node_field="countryName", time_field="timestamp")
    assert 2300 < len(by_country.nodes) <= 2386
    assert set(by_country.reasons) == {"missing_node"}


def test_nasa():
    result = read(trace("nasa-http.tsv.gz"), node_field="url", weight_field="bytes")
    assert (len(result.nodes), len(set(result.nodes)), result.report) == (30_969, 2088, "")
    assert (result.times[0], result.weights.count(0)) == (807_256_800_000, 2881)


def test_apache():
    path, flags = trace("apache-access.log.gz"), {"node_field": "url", "weight_field": "bytes"}
    with gzip.open(path, "rt") as file:
        statuses = [line.split('" ')[1][:3] for line in file]
    assert len(read(path).nodes) == sum(not status.startswith("4") for status in statuses)
    result = read(path, **(flags := flags | {"status_field": "none"}))
    assert (len(result.nodes), len(set(result.nodes)), result.rejected) == (10_000, 1498, [])
    assert len(set(read(path, status_field="none").nodes)) == 1368
    for oddity in ("669 records", "line 8899: the line is cut off", "9,448 records", "up to 59 s"):
        assert oddity in result.report
    sent = [row.value for row in read_rows([str(path)], Rules.of(), Rejections())]
    assert decode(sent, **flags).requests == result.requests
