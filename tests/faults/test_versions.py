"""A clean install works with the oldest and with the newest dependencies that we allow."""

import subprocess
import sys
import tomllib

import pytest
from packaging.requirements import Requirement

from support.faults import check_moves
from support.kafka import create_topic, produce
from support.traces import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
REQUIRED = {r.name: r.specifier for r in map(Requirement, PROJECT["dependencies"])}


@pytest.mark.parametrize(
    ("name", "version"), [("aiokafka", "0.12.0"), ("aiokafka", "0.15.0"), ("click", "8.4.0")]
)
def test_versions_known_to_break_cannot_be_installed(name, version):
    assert version not in REQUIRED[name]


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize("age", ["oldest", "newest"])
def test_a_clean_install_decides_and_restores(broker, pipeline, tmp_path, age):
    floors = [
        f"{name}=={bound.version}"
        for name, bounds in REQUIRED.items()
        for bound in bounds
        if bound.operator == ">=" and age == "oldest"
    ]
    scripts = tmp_path / "venv" / "bin"
    subprocess.run([sys.executable, "-m", "venv", scripts.parent], check=True)
    subprocess.run([scripts / "pip", "install", "-q", "--no-compile", ROOT, *floors], check=True)
    command = [str(scripts / "steadyfleet")]

    run = pipeline(broker)
    recompressed = create_topic(broker, config={"compression.type": "zstd"})
    for codec in ("gzip", "snappy", "lz4", "zstd"):
        produce(broker, run.topic, [{"node": codec}] * 50, compression_type=codec)
    worker = run.start("--topic", recompressed, command=command)
    worker.counted(200)
    worker.kill()
    (tmp_path / "more.csv").write_text("node,time\n" + "late,2024-01-01 10:00\n" * 500)
    send = ["send", tmp_path / "more.csv", "--broker", broker, "--topic", recompressed]
    subprocess.run([*command, *send], check=True)
    worker = run.start("--topic", recompressed, command=command)
    summary = worker.counted(700)
    assert summary["demand"] == {"gzip": 50, "snappy": 50, "lz4": 50, "zstd": 50, "late": 500}
    assert worker.metric("steadyfleet_requests_total") == 700
    check_moves(broker, run.group, {"default": summary})
    audit = ["replay", f"kafka://{broker}/{run.group}.journal"]
    replay = ["replay", tmp_path / "more.csv", "--servers", "4", "--capacity", "4/1h", "--compare"]
    for words in (audit, replay):
        subprocess.run([*command, *words], check=True)
