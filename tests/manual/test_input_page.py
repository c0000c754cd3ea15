"""The manual's page on input keeps up with the code."""

import re

from steadyfleet import _limits
from steadyfleet_pipeline.reading.records import payload
from steadyfleet_pipeline.reading.rejections import REASONS
from steadyfleet_pipeline.settings.input_options import INPUT
from support.traces import ROOT

PAGE = (ROOT / "docs" / "input.md").read_text(encoding="utf-8")


def test_it_lists_exactly_the_reasons():
    table = PAGE.partition("| Reason |")[2].partition("\n\n")[0]
    assert re.findall(r"^\| `(\w+)`", table, re.MULTILINE) == list(REASONS)


def test_it_names_every_flag():
    for option in INPUT.options:
        assert (option.variable if option.secret else f"--{option.name}") in PAGE


def test_it_states_the_limits():
    for limit in (
        f"{payload.MAX_RECORD_BYTES >> 20} MiB",
        f"{payload.MAX_DEPTH} levels",
        f"{_limits.MAX_NAME:,} characters",
        f"{_limits.MAX_DURATION_MS // 86_400_000:,} days",
        f"{_limits.MAX_NODES:,}",
        f"{_limits.MAX_SERVERS:,}",
    ):
        assert f"| {limit} |" in PAGE
