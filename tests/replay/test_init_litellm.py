"""`init` on LiteLLM's config file."""

import json
import tomllib
from importlib import resources
from pathlib import Path

import pytest
import yaml

from support import gateways
from support.command import in_process

KEY = "sk-9zebra8Xq7Lm2Rt5Vb1"
CONFIG = f"""\
model_list:
  - model_name: chat
    litellm_params: &chat
      model: hosted_vllm/org/chat-8b
      api_base: http://user:{KEY}@chat.test:8000/v1
      api_key: {KEY}
  - model_name: helper
    litellm_params:
      <<: *chat
      api_base: http://chat.test:8000
  - model_name: code
    litellm_params: {{model: openai/org/code-8b, api_base: os.environ/CODE_URL}}
  - model_name: code
    litellm_params: {{model: anthropic/claude, api_key: {KEY}}}
  - model_name: gpt
    litellm_params: {{model: openai/gpt-4o}}
  - model_name: "gemini/*"
    litellm_params: {{model: "gemini/*"}}
  - model_name: "c*"
    litellm_params: {{model: "cohere/*"}}
router_settings:
  model_group_alias:
    best: chat
    hidden: {{model: code, hidden: true}}
    paid: gpt
litellm_settings:
  callbacks: prometheus
general_settings:
  master_key: {KEY}
"""
NODES = {
    "chat": {"aliases": ["helper", "best", "org/chat-8b"]},
    "code": {"aliases": ["hidden", "org/code-8b"]},
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("gateway").mkdir()


def saved(content, name="gateway/config.yaml"):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return name


def init(*words):
    said, text = in_process("init", *words).stdout, Path("steadyfleet.toml").read_text("utf-8")
    assert "zebra" not in said + text
    return said, tomllib.loads(text)


def test_it_joins_names_writes_the_callback_and_prints_the_lines_to_add():
    said, config = init(saved(CONFIG), "--servers", "8")
    assert (config["nodes"], config["ignore-nodes"]) == (NODES, ["gpt", "gemini/*", "paid"])
    assert (config["listen"], config["weight-field"]) == ("127.0.0.1:9466", "llm_work")
    assert (config["capacity"], config["count-gpus"]) == ("auto", True)
    assert not config.keys() & {"assumed", "move-time"}
    source = resources.files("steadyfleet_pipeline") / "collect" / "steadyfleet_callback.py"
    assert Path("gateway/steadyfleet_callback.py").read_bytes() == source.read_bytes()
    lines = said[said.index("litellm_settings:") :].partition("\n\n")[0]
    callbacks = ["prometheus", "steadyfleet_callback.handler"]
    assert yaml.safe_load(lines) == {"litellm_settings": {"callbacks": callbacks}}
    assert said.splitlines()[-1] == "  steadyfleet up --config steadyfleet.toml"

    names = ["chat", "best", "helper", "org/chat-8b", "hidden", "gpt", "paid", "gemini/pro"]
    events = (gateways.own_event(name, name, "served", weight=10) for name in names)
    saved("\n".join(map(json.dumps, events)), "events")
    words = ["replay", "events", "--config=steadyfleet.toml", "--demand=permanent", "--json"]
    words += ["--capacity=10"]
    assert json.loads(in_process(*words).stdout)["demand"] == {"chat": 40, "code": 10}


@pytest.mark.parametrize(
    "content",
    [
        CONFIG.replace("\n", "\r\n").encode("utf-8-sig"),
        CONFIG.encode("utf-16"),
        f"# Zürich\n---\n{CONFIG}".encode("cp1252"),
        b"include: [models.yaml, config]\n",
    ],
)
def test_a_file_as_people_save_it(content):
    saved(CONFIG, "gateway/models.yaml")
    assert init(saved(content, "gateway/config"))[1]["nodes"] == NODES


def test_the_values_of_the_helm_chart():
    values = yaml.safe_dump({"replicaCount": 2, "proxy_config": yaml.safe_load(CONFIG)})
    assert init(saved(values))[1]["nodes"] == NODES


def test_beside_a_log_and_the_users_own_nodes():
    log = saved("\n".join(map(json.dumps, gateways.litellm())), "log")
    own = saved('ignore-nodes = ["search"]\n[nodes.helper]\nmin = 1\naliases = ["aide"]\n', "own")
    said, config = init(log, saved(CONFIG), "--config", own)
    assert config["nodes"]["helper"] == {
        "min": 1,
        "aliases": ["aide", "chat", "best", "org/chat-8b"],
    }
    assert config["ignore-nodes"][-1] == "search" and "2: helper (69%), code (31%)" in said
    assert said.splitlines()[-1].startswith("  steadyfleet replay log --config")


def test_the_callback_is_not_added_to_another_source_of_demand():
    _, config = init(saved(CONFIG), "--config", saved('query = "requests"', "own"))
    assert config["nodes"] == NODES and "listen" not in config
    assert not Path("gateway/steadyfleet_callback.py").exists()


def test_a_changed_callback_is_replaced_only_when_asked():
    init(saved(CONFIG.replace("prometheus", "[steadyfleet_callback.handler]")))
    assert "already names it" in init("gateway/config.yaml", "--out", "second.toml")[0]
    callback = Path(saved("# mine", "gateway/steadyfleet_callback.py"))
    said = in_process("init", "gateway/config.yaml", "--out", "third.toml", status=2).stderr
    assert (
        "--force" in said and callback.read_text() == "# mine" and not Path("third.toml").exists()
    )
    init("gateway/config.yaml", "--force")
    assert "handler" in callback.read_text("utf-8")


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (f"model_list:\n  - api_key: {KEY}: x\n", "line 2: not one valid YAML"),
        (f"model_list:\n\t- api_key: {KEY}\n", "tabs"),
        (f"model_list: *{KEY}", "not one valid YAML"),
        (f"model_list:\n  - model_name: a\n    api_key: {KEY}\n", "entry 1 of model_list lacks"),
        ("model_list:\n  - {model_name: a, litellm_params: {model: gpt-4o}}", "of your own"),
        ("", "of your own"),
        ("include: [absent.yaml]", "absent.yaml: No such file"),
    ],
)
def test_a_bad_file_gets_a_message_that_does_not_quote_it(content, said):
    message = in_process("init", saved(content), status=1).stderr
    assert said in message and "zebra" not in message
    assert not Path("steadyfleet.toml").exists()
