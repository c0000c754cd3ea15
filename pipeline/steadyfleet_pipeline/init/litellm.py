"""Reading LiteLLM's config file, and connecting that gateway to `collect`.

The file holds keys, so no message quotes it, and only its model and callback names are used.
"""

import glob
import json
import os
import re
import time
from dataclasses import dataclass
from fnmatch import fnmatchcase
from importlib import resources
from typing import Any

import yaml

from steadyfleet_pipeline.encoding import read_text
from steadyfleet_pipeline.errors import Failure, UsageError
from steadyfleet_pipeline.init.draft import Draft
from steadyfleet_pipeline.init.names import Route, join_names
from steadyfleet_pipeline.init.traffic import Traffic
from steadyfleet_pipeline.output.destination import write_text
from steadyfleet_pipeline.output.text import listed, plain
from steadyfleet_pipeline.reading.gateway import endpoint_of, without_provider

MAX_FILE_BYTES = 4 << 20
MAX_FILES = 100
CALLBACK = "steadyfleet_callback.py"
HANDLER = "steadyfleet_callback.handler"
LISTEN = "127.0.0.1:9466"

_SECTION = re.compile(r"^(?:model_list|litellm_settings|router_settings|include):", re.MULTILINE)
_FROM_VARIABLE = "os.environ/"
_ALSO_PUBLIC = ("openai/", "text-completion-openai/", "huggingface/", "nvidia_nim/")
"""With no `api_base`, these providers are their vendors' own services."""


def is_config(path: str) -> bool:
    """True for a source that is LiteLLM's config file and no recording."""
    if path.lower().endswith((".yaml", ".yml")) and "://" not in path:
        return True
    return os.path.isfile(path) and bool(_SECTION.search(_text_of(path, 1 << 16)))


@dataclass(frozen=True, slots=True)
class Gateway:
    """What LiteLLM's config file says of its models."""

    path: str
    routes: list[Route]
    """To servers that the user runs."""
    hosted: list[str]
    """The names that only vendors serve."""
    aliases: dict[str, str]
    callbacks: list[str]

    def name_nodes(self, draft: Draft) -> list[str]:
        """Write each deployment's names, leave the vendors' models out, and return the nodes."""
        routes = [route for route in self.routes if "*" not in route.name]
        nodes = join_names(draft, routes, self.aliases)
        own = {route.name for route in self.routes}
        own |= {alias for alias, name in self.aliases.items() if name in own}
        hosted = [*self.hosted, *(alias for alias, to in self.aliases.items() if to in self.hosted)]
        globs = [name if "*" in name else glob.escape(name) for name in hosted]
        if globs := [one for one in globs if not any(fnmatchcase(name, one) for name in own)]:
            draft.extend("ignore-nodes", globs, "Vendors serve these, so they need no replica.")
            draft.findings["Hosted elsewhere"] = listed(globs)
        if wildcards := sorted(name for name in own if "*" in name):
            draft.notes.append(
                f"Each name that {listed(wildcards)} lets through becomes a node of its own."
            )
        return nodes

    def survey(self, draft: Draft, nodes: list[str]) -> Traffic:
        """With no recording, all that is known is the nodes, and how `collect` weighs requests."""
        draft.set("weight-field", "llm_work", "A request's work, from its tokens.")
        draft.findings = {"Format": "LiteLLM's config file"} | draft.findings
        draft.findings["Nodes"] = f"{len(nodes):,}: {listed(nodes)}"
        traffic = Traffic(draft.value("weight-field"))
        traffic.work.update(dict.fromkeys(nodes, 0))
        traffic.last = int(time.time() * 1000)
        return traffic

    def write_callback(self, out: str, force: bool) -> list[str]:
        """Write the callback where LiteLLM imports it from, and return what the user must do."""
        folder = os.path.dirname(self.path)
        is_beside = os.access(folder or ".", os.W_OK)
        path = os.path.join(folder if is_beside else os.path.dirname(out), CALLBACK)
        source = resources.files("steadyfleet_pipeline").joinpath("collect", CALLBACK)
        text = source.read_text("utf-8")
        if os.path.lexists(path) and not force and _text_of(path) != text:
            raise UsageError(f"{plain(path)} exists, and differs. Add --force to replace it.")
        write_text("the callback", path, text)
        wrote = f"Wrote {plain(path)}" + ("." if is_beside else ". Copy it beside the config file.")
        if HANDLER in self.callbacks:
            lines = [f"{wrote} {plain(self.path)} already names it. Restart LiteLLM."]
        else:
            lines = [f"{wrote} Add it to {plain(self.path)}, and restart LiteLLM:", ""]
            lines += ["litellm_settings:", f"  callbacks: {json.dumps([*self.callbacks, HANDLER])}"]
        remote = (
            "If LiteLLM runs on another machine, set STEADYFLEET_COLLECT_URL and"
            " STEADYFLEET_COLLECT_TOKEN in its environment."
        )
        return [*lines, "", remote]


def read_config(path: str) -> Gateway:
    document = _with_includes(path)
    own, hosted = list[Route](), list[str]()
    entries = document.get("model_list")
    for number, entry in enumerate(entries if isinstance(entries, list) else (), 1):
        params = _table(_table(entry).get("litellm_params"))
        name, model = _name(_table(entry).get("model_name")), _name(params.get("model"))
        if not (name and model):
            raise Failure(
                f"{plain(path)}: entry {number} of model_list lacks model_name or"
                " litellm_params.model. LiteLLM needs both."
            )
        address = _name(params.get("api_base"))
        if _is_self_hosted(model, address):
            endpoint = address if address.startswith(_FROM_VARIABLE) else endpoint_of(address)
            own.append(Route(name, without_provider(model), endpoint))
        else:
            hosted.append(name)
    if not own:
        raise Failure(
            f"{plain(path)}: model_list has no model on a server of your own, such as"
            " hosted_vllm/NAME with an api_base. If the models are in LiteLLM's database, give"
            " init a log of its events."
        )
    settings = _table(document.get("litellm_settings"))
    targets = _table(settings.get("model_alias_map"))
    targets = targets | _table(_table(document.get("router_settings")).get("model_group_alias"))
    aliases = {
        _name(k): _name(_table(to).get("model", to)) for k, to in targets.items() if _name(k)
    }
    callbacks = settings.get("callbacks")
    callbacks = list(
        filter(None, map(_name, callbacks if isinstance(callbacks, list) else [callbacks]))
    )
    names = {route.name for route in own}
    hosted = [name for name in dict.fromkeys(hosted) if name not in names]
    return Gateway(path, own, hosted, aliases, callbacks)


def _is_self_hosted(model: str, address: str) -> bool:
    if model.startswith(_FROM_VARIABLE) or "/" not in model or model.startswith(_ALSO_PUBLIC):
        return bool(address) and "api.openai.com" not in address
    return without_provider(model) != model


def _with_includes(path: str) -> dict[str, Any]:
    """As in LiteLLM, an included file extends the lists and replaces everything else."""
    merged: dict[str, Any] = {}
    paths = [os.path.normpath(path)]
    for each in paths:
        document = _document(each)
        for key, value in document.items():
            is_list = isinstance(value, list) and isinstance(merged.get(key), list)
            merged[key] = merged[key] + value if is_list else value
        included = document.get("include")
        for name in map(_name, included if isinstance(included, list) else ()):
            if (found := os.path.normpath(os.path.join(os.path.dirname(each), name))) not in paths:
                paths.append(found)
        if len(paths) > MAX_FILES:
            raise Failure(f"{plain(path)} includes over {MAX_FILES} files. Join some of them.")
    return merged


def _document(path: str) -> dict[str, Any]:
    if len(text := _text_of(path)) > MAX_FILE_BYTES:
        raise Failure(f"{plain(path)}: over {MAX_FILE_BYTES >> 20} MiB. Is this LiteLLM's config?")
    try:
        document = _table(yaml.safe_load(text))
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        hint = "Check its indentation, quotes and colons."
        if re.search("[\t\xa0“”‘’]|```", text):
            hint = "Retype its tabs, no-break spaces and curly quotes, and remove any ``` line."
        where = f" line {mark.line + 1}" if mark else ""
        raise Failure(f"{plain(path)}{where}: not one valid YAML document. {hint}") from None
    return _table(document.get("proxy_config")) or document  # The values of LiteLLM's Helm chart.


def _text_of(path: str, size: int = MAX_FILE_BYTES + 1) -> str:
    return read_text(path, plain(path), Failure, size)


def _table(value: object) -> dict[Any, Any]:
    return value if isinstance(value, dict) else {}


def _name(value: object) -> str:
    """YAML reads a name such as 7 as a number."""
    return str(value).strip() if isinstance(value, str | int | float) else ""
