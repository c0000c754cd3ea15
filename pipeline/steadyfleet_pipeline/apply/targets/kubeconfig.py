"""Chooses a cluster and its credentials as kubectl would."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
import yaml
from lightkube import KubeConfig, SingleConfig
from lightkube.config.models import Cluster, Context, User

from steadyfleet_pipeline.apply.targets.base import SetupProblem

_FILE_KEYS = ("certificate-authority", "client-certificate", "client-key", "tokenFile")

Entry = dict[str, Any]


@dataclass(frozen=True, slots=True, repr=False)
class ClusterAccess:
    name: str
    """Where it comes from, for messages."""
    config: SingleConfig
    tls_server_name: str | None = None
    proxy: str | None = None


def find_kubeconfig(given: str | None, context: str | None) -> str | None:
    """The kubeconfig files to read, as in $KUBECONFIG, or None for this pod's service account."""
    in_pod = "KUBERNETES_SERVICE_HOST" in os.environ and not context
    return given or os.environ.get("KUBECONFIG") or (None if in_pod else "~/.kube/config")


def read_access(paths: str | None, context: str | None) -> ClusterAccess:
    """Merge the files as kubectl does: the first that sets a value wins. lightkube reads one."""
    if paths is None:
        config = KubeConfig.from_service_account().get()
        assert config
        return ClusterAccess("the service account of this pod", config)
    parts = [paths] if os.path.exists(paths) else filter(None, paths.split(os.pathsep))
    files = [file for part in parts if (file := Path(part).expanduser()).exists()]
    if not files:
        raise SetupProblem(f"{paths}: no such file. Name a kubeconfig with --kubeconfig.")
    entries: dict[tuple[str, str], Entry] = {}
    for file in files:
        document = yaml.safe_load(file.read_bytes()) or {}
        try:
            entries = _entries(document, file.absolute().parent) | entries
        except (AttributeError, KeyError, TypeError):
            raise ValueError(f"{file} is not a kubeconfig") from None
        context = context or str(document.get("current-context") or "")
    if not context or not (chosen := entries.get(("context", context))):
        raise ValueError(
            f"it has no context {context!r}" if context else "it has no current-context"
        )
    cluster = entries.get(("cluster", str(chosen.get("cluster"))), {})
    if not cluster.get("server"):
        raise ValueError(f"it has no server for the cluster {chosen.get('cluster')!r}")
    config = SingleConfig(
        context,
        msgspec.convert(chosen, Context),
        msgspec.convert(cluster, Cluster),
        _user(entries.get(("user", str(chosen.get("user"))), {})),
    )
    name = f"the context {context!r}"
    return ClusterAccess(name, config, cluster.get("tls-server-name"), cluster.get("proxy-url"))


def _entries(document: Entry, folder: Path) -> dict[tuple[str, str], Entry]:
    """One file's entries. Paths in them are relative to the file, so they are made absolute."""
    entries = {}
    for kind in ("cluster", "context", "user"):
        for item in document.get(f"{kind}s") or ():
            name, given = str(item["name"]), item.get(kind) or {}
            if (kind, name) in entries:
                raise ValueError(f"one file has the {kind} {name!r} twice")
            entry = {key: value for key, value in given.items() if value not in (None, "")}
            entry |= {key: str(folder / entry[key]) for key in _FILE_KEYS if key in entry}
            # A command with no folder in it is looked up on the PATH.
            if os.sep in entry.get("exec", {}).get("command", ""):
                entry["exec"] = entry["exec"] | {"command": str(folder / entry["exec"]["command"])}
            entries[kind, name] = entry
    return entries


def _user(entry: Entry) -> User:
    if plugin := entry.get("exec"):
        # lightkube refuses the version v1, whose answer has the same form, and tells a plugin
        # nothing of the version that it should answer in.
        info = {"apiVersion": plugin.get("apiVersion"), "kind": "ExecCredential"}
        text = json.dumps(info | {"spec": {"interactive": False}})
        env = [*(plugin.get("env") or ()), {"name": "KUBERNETES_EXEC_INFO", "value": text}]
        version = "client.authentication.k8s.io/v1beta1"
        entry = entry | {"exec": plugin | {"apiVersion": version, "env": env}}
    user = msgspec.convert(entry, User)
    user.token = user.token and user.token.strip()
    return user
