"""Writes the manifests in this folder from the Helm chart. It needs `helm` on the PATH."""

import re
import subprocess
from pathlib import Path

FOLDER = Path(__file__).parent
FILES = ("rbac.yaml", "rbac-hosts.yaml", "network-policy.yaml", "run.yaml", "apply.yaml")
HEADING = "# from_chart.py writes this file from deploy/helm/templates.\n"
_FOR_KUSTOMIZE = {
    # It restarts the pods when the config changes, and the config file says what is a dry run.
    r".*(checksum/config|STEADYFLEET_DRY_RUN).*\n": "",
    # It sets the image's tag, and the namespace.
    r'image: "steadyfleet:.*': "image: steadyfleet",
    r'namespace: "default"': "namespace: default",
    r"steadyfleet-default-hosts": "steadyfleet-hosts",
}


def build(helm: str = "helm") -> dict[str, str]:
    """The text of each file."""
    words = [helm, "template", "steadyfleet", str(FOLDER.parent / "helm"), "--namespace=default"]
    words += ["--set-file", f"config={FOLDER / 'steadyfleet.toml'}"]
    words += [
        "--set",
        "podSecurityContext.fsGroup=null,podSecurityContext.fsGroupChangePolicy=null",
    ]
    text = subprocess.run(words, check=True, capture_output=True, text=True).stdout
    for pattern, replacement in _FOR_KUSTOMIZE.items():
        text = re.sub(pattern, replacement, text)
    _, *parts = re.split(r"^---\n# Source: .*/(.*)\n", text, flags=re.MULTILINE)
    documents = list(zip(parts[::2], parts[1::2], strict=True))
    files = {}
    for name in FILES:
        own = [document.strip() + "\n" for source, document in documents if source == name]
        own.sort(key=lambda document: not document.startswith("#"))  # The file's comment first.
        files[name] = HEADING + "---\n".join(own)
    return files


if __name__ == "__main__":
    for name, text in build().items():
        (FOLDER / name).write_text(text, encoding="utf-8")
