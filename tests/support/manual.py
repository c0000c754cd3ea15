"""The examples in the README and `docs/`."""

import re
import shlex

from support.traces import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
INPUT_PAGE = (ROOT / "docs" / "input.md").read_text("utf-8")
REASONS = re.findall(
    r"^\| `(\w+)`", INPUT_PAGE.partition("| Reason |")[2].partition("\n\n")[0], re.M
)


def blocks(page, language):
    return re.findall(rf"^```(?:{language})\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def commands(page):
    for block in blocks(page, "sh|console"):
        for line in block.replace("\\\n", " ").splitlines():
            if found := re.match(r"(?:\$ |docker compose exec \w+ )?steadyfleet (.*)", line):
                yield shlex.split(found[1], comments=True)


def needs_a_server(words):
    offline = words[0] in ("replay", "tune", "adversary") or "--traffic-file" in words
    return not offline or any(word.startswith("kafka://") for word in words)
