"""Runs the text files of `scenarios/`: commands, `----`, and what they must lead to.

The expected lines are worked out by hand, so there is no switch to regenerate them.
"""

from pathlib import Path

import pytest

from steadyfleet import Fleet, Settings, SettingsError
from steadyfleet._settings.units import duration_ms

SCENARIOS = sorted((Path(__file__).parent / "scenarios").glob("*.txt"))


def value(text):
    if ":" in text and text[-1].isdigit():
        return {node: int(n) for node, n in (part.split(":") for part in text.split(","))}
    return int(text) if text.isdigit() else text


def keywords(words):
    given = {"nodes": {}}
    for key, text in (word.split("=") for word in words):
        node, _, name = key.rpartition(".")
        (given["nodes"].setdefault(node, {}) if node else given)[name] = value(text)
    return given


class Player:
    def run(self, verb, *words):
        if verb == "fleet":
            self.fleet, self.time = Fleet(Settings.from_dict(keywords(words))), 0
            return self.fleet.settle()
        fleet = self.fleet = Fleet.restore(self.fleet.snapshot())
        if verb == "request":
            node, times = words[0], int(words[1][1:]) if words[1:] else 1
            return fleet.feed([node] * times, times=[self.time] * times)
        if verb == "wait":
            self.time += duration_ms(words[0])
            return fleet.advance(self.time)
        if verb == "set":
            change = Settings.from_dict(fleet.settings.to_dict() | keywords(words))
            return fleet.configure(change)
        if verb == "restrict":
            return fleet.restrict(words or None)
        return getattr(fleet, verb)(*map(value, words))


@pytest.mark.parametrize("path", SCENARIOS, ids=lambda path: path.stem)
def test_scenario(path):
    player = Player()
    text = "\n".join(line for line in path.read_text().splitlines() if not line.startswith("#"))
    for block in text.strip().split("\n\n"):
        commands, expected = block.split("\n----\n")
        lines = []
        for command in commands.strip().splitlines():
            try:
                moves = player.run(*command.split())
            except SettingsError as error:
                lines.append(f"refused: {error}")
                continue
            lines += [
                f"{m.reason}: {m.source or 'reserve'} -> {m.target or 'reserve'}" for m in moves
            ]
        summary = player.fleet.summary()
        lines.append(f"S={summary.service_cost:g} S*={summary.optimal_cost:g}")
        assert lines == expected.splitlines(), commands
