"""Flags, variables and the config file."""

import argparse
import itertools
import json
import pkgutil
import random
import re
from fnmatch import fnmatchcase
from pathlib import Path

import pytest

import steadyfleet_pipeline.settings
from steadyfleet import Node, Settings, SettingsError
from steadyfleet_pipeline.cli import replay
from steadyfleet_pipeline.cli.main import COMMANDS, main
from steadyfleet_pipeline.errors import UsageError
from steadyfleet_pipeline.settings.config import load
from steadyfleet_pipeline.settings.fleets import changed, fleet_patterns, fleet_settings
from steadyfleet_pipeline.settings.matching import can_own
from steadyfleet_pipeline.settings.options import Group
from support.command import in_process

FIXTURE = Path(__file__).parent / "fixtures" / "config-1.toml"


def config(*words, **environ):
    parser = argparse.ArgumentParser()
    replay.configure(parser)
    return load(parser.parse_args(["-", *map(str, words)]), environ)


def test_version_1_of_the_config_file():
    loaded = config("--config", FIXTURE)
    shared = {"capacity": "10/1m", "beta": "2.5"}
    assert loaded.given["node-field"] == "model"
    assert fleet_patterns(loaded) == {"small": ("embed-*",)}
    assert fleet_settings(loaded) == Settings(
        servers=6, placement={"chat": 2}, nodes={"chat": Node(min=1, max=4, priority="2")}, **shared
    )
    assert fleet_settings(loaded, "small") == Settings(
        servers=3, nodes={"embed-v1.5": Node(min=2, capacity="100/1m", move_time="30s")}, **shared
    )


def test_a_flag_beats_a_variable_which_beats_the_file():
    assert config(STEADYFLEET_CONFIG=str(FIXTURE)).given["servers"] == 6
    assert config("--config", FIXTURE, STEADYFLEET_SERVERS="7").given["servers"] == 7
    assert config("--config", FIXTURE, "--servers=8", STEADYFLEET_SERVERS="7").given["servers"] == 8


@pytest.mark.parametrize(
    ("flag", "value"),
    [
        ("--webhook", "hooks.test/services/SECRET"),
        ("--observe", "htps://hooks.test/count?key=SECRET"),
        ("--command", "scale --key=SECRET {replicas}"),
        ("--sasl-token-command", "token --key=SECRET | jq .token"),
        ("--broker", "me:SECRET@kafka:9092"),
    ],
)
def test_an_error_does_not_repeat_a_value_that_may_hold_a_secret(flag, value):
    said = in_process("apply", flag, value, status=2).stderr
    assert f"{flag}: expected" in said and "SECRET" not in said


def test_a_date_too_late_to_be_shown_is_refused():
    with pytest.raises(UsageError, match="--query-start: expected a time ago"):
        config("--query-start=9999-12-31T23:59-12:00")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows(tmp_path, encoding):
    (path := tmp_path / "a.toml").write_bytes('servers = 2\r\nfleet = "café"\r\n'.encode(encoding))
    assert config("--config", path).given["fleet"] == "café"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "--servers K is missing"),
        ("server = 2", "no setting 'server'. Did you mean servers?"),
        ("servers = 2.5", "a.toml: servers: expected a whole number, not '2.5'"),
        ("servers = [2]", "expected one value"),
        ("servers = 2\ncapacity = 4/1s", "not valid TOML"),
        ("servers\xa0= 2", "no-break spaces"),
        ("servers = 2\ralpha = 0", "condition (1)"),
        ("version = 2", "Upgrade steadyfleet"),
        ("node_field = 'a'\nnode-field = 'b'", "set twice"),
        ("sasl-password = 'x'", "Set STEADYFLEET_SASL_PASSWORD"),
        ("servers = 2\nnodes = 3", "as a table"),
        ("servers = 2\n[nodes.a]\nmni = 1", "[nodes.a]: there is no setting 'mni'"),
        ("servers = 2\n[nodes.a.b]\nmin = 1", "Quote a name with dots"),
        ("servers = 2\n[nodes.a]\nmin = 3", "minimums add up to 3"),
        ("servers = 2\n[nodes.'a*']\nwake = 'yes'", "auto, always or never"),
        ("servers = 2\n[nodes.'a*']\nrow-span = '1m'", "there is no setting 'row-span' here"),
        ("servers = 2\nplacement = { a = 'x' }", "placement of 'a'"),
        ("servers = 2\nplacement = 'a=1,a=1'", "there twice"),
        ("servers = 2\nx = " + "[" * 5000, "not valid TOML"),
    ],
    ids=lambda value: value[:30],
)
def test_a_wrong_file_says_where_and_what(tmp_path, text, message):
    (path := tmp_path / "a.toml").write_bytes(text.encode())
    with pytest.raises(UsageError, match=re.escape(message)):
        fleet_settings(config("--config", path))


def test_changes_set_and_unset():
    before = Settings(servers=4, beta=9, placement={"a": 4})
    after = changed(before, {"servers": "3", "beta": "", "nodes.v1.5.max": "2"})
    assert after == Settings(servers=3, nodes={"v1.5": Node(max=2)})
    for changes in ({"bta": "1"}, {"servers": ""}, {"placement": "a=1"}, {"cost": "os:system"}):
        with pytest.raises(SettingsError):
            changed(before, changes)


def test_a_node_and_a_pattern_take_each_new_key_from_a_file_and_from_a_change(tmp_path):
    keys = {"deadline": "2m", "wake": "always", "idle-after": "1h", "utilization": "0.7"}
    keys["min-stay"] = "0"
    table = "".join(f"{key} = {value!r}\n" for key, value in keys.items())
    (path := tmp_path / "a.toml").write_text(
        f'servers = 4\ncapacity = "4/1s"\n[nodes.chat]\n{table}[nodes."ft-v1.*"]\n{table}'
    )
    node = Node(**{key.replace("-", "_"): value for key, value in keys.items()})
    plain = Settings(servers=4, capacity="4/1s")
    expected = Settings(servers=4, capacity="4/1s", nodes={"chat": node, "ft-v1.*": node})
    assert fleet_settings(config("--config", path)) == expected
    changes = {f"nodes.{name}.{key}": v for name in expected.nodes for key, v in keys.items()}
    assert changed(plain, changes) == expected
    unset = {f"nodes.ft-v1.*.{key}": "" for key in keys}
    assert changed(expected, unset).nodes == {"chat": node}


SEVERAL_FLEETS = """
servers = 9
[fleets.large]
match = ["*-70b", "mixtral"]
[fleets.tuned]
match = "ft-*, lora-*"
[fleets.tuned.nodes."ft-*"]
max = 2
[nodes."ft-*"]
min = 1
max = 1
[nodes."*"]
priority = 2
[nodes."mix?ral"]
min = 1
[nodes."embed-*-v1"]
min = 1
[nodes.lora-a]
min = 1
"""


def test_a_shared_pattern_reaches_each_fleet_that_can_own_a_matching_node(tmp_path):
    (path := tmp_path / "a.toml").write_text(SEVERAL_FLEETS)

    def nodes(fleet, *words):
        return fleet_settings(config("--config", path, *words), fleet).nodes

    assert nodes("large").keys() == {"ft-*", "*", "mix?ral"}  # It owns ft-x-70b.
    assert nodes("tuned").keys() == {"ft-*", "*", "lora-a"}
    assert nodes("default").keys() == {"*", "mix?ral", "embed-*-v1"}
    assert (nodes("large")["ft-*"], nodes("tuned")["ft-*"]) == (
        Node(min=1, max=1),
        Node(min=1, max=2),
    )
    assert nodes("any", "--fleet-field", "pool").keys() == {"ft-*", "*", "mix?ral", "embed-*-v1"}


def test_no_fleet_that_owns_a_matching_node_is_ruled_out():
    chance = random.Random(0)
    names = ["".join(word) for n in range(1, 6) for word in itertools.product("abc", repeat=n)]

    def glob():
        return "".join(chance.choices(["a", "b", "*", "*", "?", "[ab]"], k=chance.randint(1, 3)))

    for _ in range(400):
        matches, key = {"first": [glob()], "second": [glob(), glob()]}, glob()
        is_pattern = "*" in key or "?" in key
        for name in names:
            if fnmatchcase(name, key) if is_pattern else name == key:
                owners = (f for f, own in matches.items() if any(fnmatchcase(name, g) for g in own))
                assert can_own(next(owners, "default"), key, matches), (name, key, matches)


def test_no_two_options_share_a_name():
    """One file and one set of variables serve all commands."""
    seen = {}
    for found in pkgutil.iter_modules(steadyfleet_pipeline.settings.__path__):
        module = pkgutil.resolve_name(f"steadyfleet_pipeline.settings.{found.name}")
        for group in vars(module).values():
            if isinstance(group, type) and issubclass(group, Group):
                for option in group.options:
                    assert seen.setdefault(option.name, option) == option
    assert {"broker", "beta", "node-field"} <= seen.keys()


@pytest.mark.parametrize("command", COMMANDS)
def test_help_starts_with_examples(command, capsys):
    with pytest.raises(SystemExit) as stop:
        main([command, "--help"])
    assert stop.value.code == 0
    assert capsys.readouterr().out.startswith("Examples:\n  ")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["replya"], "Did you mean replay?"),
        (["replay", "-", "--server=2"], "Did you mean --servers?"),
        (["replay"], "SOURCE"),
        (["replay", "-", "--servers=2", "--alpha=0.5"], "condition (1)"),
    ],
)
def test_wrong_usage_is_one_line_and_status_2(words, message, capsys):
    assert main(words) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_an_alias_follows_its_node_to_its_fleet_and_through_filters(tmp_path):
    (config := tmp_path / "fleets.toml").write_text(
        'only-nodes = ["chat", "code"]\n[nodes.chat]\naliases = ["org/x", "best"]\n'
        '[fleets.big]\nmatch = ["chat"]\nservers = 2\n[fleets.small]\nmatch = ["*"]\nservers = 2\n'
        '[fleets.small.nodes.code]\naliases = "coder"\n'
    )
    (log := tmp_path / "log.csv").write_text("node\nchat\norg/x\nbest\ncoder\nother\n")
    lines = in_process("replay", log, "--config", config, "--json").stdout.splitlines()
    assert [json.loads(line)["demand"] for line in lines] == [{"chat": 3}, {"code": 1}]
