"""The examples in the README and `docs/`."""

import re
import shlex

from support.traces import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PAPER = ROOT / "tests" / "paper" / "README.md"
CHANGELOG = ROOT / "CHANGELOG.md"
INPUT_PAGE = (ROOT / "docs" / "input.md").read_text("utf-8")
_REASON_ROWS = INPUT_PAGE.partition("| Reason |")[2].partition("\n\n")[0].splitlines()[1:]
REASONS = [name for row in _REASON_ROWS for name in re.findall(r"`(\w+)`", row.split("|")[1])]


def blocks(page, language):
    return re.findall(rf"^```(?:{language})\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def commands(page, gateway=False):
    """The page's commands that need no gateway, or else those that do, which tests/gateway runs."""
    return [words for words in _all_commands(page) if _needs_a_gateway(words) == gateway]


def _needs_a_gateway(words):
    return words[0] in ("up", "collect") or "litellm.yaml" in words


def _all_commands(page):
    """A command ends at the first line's end that is neither escaped nor inside quotes."""
    pattern = r"^(?:\$ |docker compose exec \w+ )?steadyfleet ((?:'[^']*'|#.*|.)*)"
    for block in blocks(page, "sh|console"):
        for command in re.findall(pattern, block.replace("\\\n", " "), re.M):
            yield shlex.split(command, comments=True)


def is_a_first_step(words):
    """True for the commands that tests/prometheus/test_manual.py runs."""
    own = ("http://prometheus:9090", "/litellm", "/otlp_spans")
    return words[0] == "init" or any(word.endswith(own) for word in words)


def needs_a_server(words):
    offline = words[0] in ("replay", "tune", "adversary") or "--traffic-file" in words
    return not offline or any(word.startswith(("kafka://", "http://")) for word in words)
