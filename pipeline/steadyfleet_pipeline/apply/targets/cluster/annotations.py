"""Reads the settings in a workload's annotations. The fleet checks their values."""

from steadyfleet_pipeline.apply.targets.api import Object
from steadyfleet_pipeline.live.records import MAX_ANNOTATION

FLEET_LABEL = "steadyfleet/fleet"
NODE = "steadyfleet/node"
HOLD = "steadyfleet/hold"
IGNORE_OWNER = "steadyfleet/ignore-owner"
SETTINGS = ("min", "max", "priority", "idle-after", "aliases", "first-token-target", "token-target")
MAX_PROBLEMS = 10

_NAMES = {f"steadyfleet/{name}": name for name in SETTINGS}
_KNOWN = (*_NAMES, NODE, HOLD, IGNORE_OWNER)


def settings(workload: Object) -> dict[str, str]:
    """An empty value, as a Helm chart writes for one that is not set, counts as none."""
    given = _annotations(workload)
    texts = {name: given.get(key, "").strip() for key, name in _NAMES.items()}
    return {name: text[: MAX_ANNOTATION + 1] for name, text in texts.items() if text}


def problems(workload: Object) -> list[str]:
    """What is meant as a setting, but is misspelt or in the wrong place."""
    given, found = _annotations(workload), []
    for key in sorted(given):
        if key == "steadyfleet/size":
            found.append(f"{key} has no effect, since the size is read from the pods. Remove it.")
        elif key.startswith("steadyfleet") and key not in (*_KNOWN, FLEET_LABEL):
            found.append(f"there is no annotation {key}. There are: {', '.join(_KNOWN)}.")
    template = workload["spec"].get("template")
    elsewhere = {
        "as a label": workload["metadata"].get("labels") or {},
        "on the pod template": _annotations(template) if isinstance(template, dict) else {},
    }
    found += [
        f"{key} has no effect {where}. Make it an annotation of the workload itself."
        for where, keys in elsewhere.items()
        for key in _KNOWN
        if key in keys and key not in given
    ]
    return found[:MAX_PROBLEMS]


def node(workload: Object) -> str:
    return str(_annotations(workload).get(NODE, "").strip())


def is_set(workload: Object, key: str) -> bool:
    # A hold is often set in an emergency, so any value except "false" counts.
    return bool(_annotations(workload).get(key, "false").strip().lower() != "false")


def _annotations(found: Object) -> Object:
    return (found.get("metadata") or {}).get("annotations") or {}
