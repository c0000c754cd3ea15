"""The manual's page on input agrees with the code."""

import re
from typing import get_args

from steadyfleet import _limits
from steadyfleet_pipeline.driver import ledger
from steadyfleet_pipeline.reading import gateway
from steadyfleet_pipeline.reading.records import decoder, extractor, payload
from steadyfleet_pipeline.reading.values import pattern
from steadyfleet_pipeline.settings.input_options import InputOptions
from support.manual import INPUT_PAGE as PAGE
from support.manual import REASONS
from support.traces import ROOT


def test_it_lists_exactly_the_reasons():
    files = (ROOT / "pipeline" / "steadyfleet_pipeline" / "reading").rglob("*.py")
    source = "".join(file.read_text("utf-8") for file in files)
    spelled = set(re.findall(r'(?:Unusable|Rejection|NameReader)\(\s*"(\w+)"', source))
    assert len(spelled) > 10 and spelled <= set(REASONS)
    # The readers put this one together from "missing_" and what the field names.
    unspelled = [reason for reason in REASONS if f'"{reason}"' not in source]
    assert unspelled == ["missing_fleet"]


def test_it_names_every_outcome_and_key_of_our_record():
    words = [
        *get_args(gateway.Outcome),
        ledger.REPEAT,
        *gateway.RequestEvent.__struct_encode_fields__,
    ]
    assert [word for word in words if f"`{word}`" not in PAGE and f'"{word}"' not in PAGE] == []


def test_it_names_every_flag():
    for option in InputOptions.options:
        assert (option.variable if option.secret else f"--{option.name}") in PAGE


def test_it_states_the_limits():
    for limit in (
        f"{payload.MAX_RECORD_BYTES >> 20} MiB",
        f"{extractor.MAX_UNPACKED_BYTES >> 20} MiB",
        f"{extractor.MAX_EVENTS:,}",
        f"{decoder.MAX_NAME_BYTES:,} bytes",
        f"{payload.MAX_DEPTH} levels",
        f"{pattern.MAX_MATCH_SECONDS} s",
        f"{_limits.MAX_NAME:,} characters",
        f"{_limits.MAX_DURATION_MS // 86_400_000:,} days",
        f"{ledger.GENERATION_IDS:,}",
        f"{ledger.MAX_NODES:,}",
    ):
        assert f"| {limit} |" in PAGE
