"""Programs from outside Python, which `.ci/tools` installs."""

import os
import shutil
import subprocess

from support.command import environment
from support.traces import ROOT, absent

DEPLOY = ROOT / "deploy"


def program(name):
    """Its path. Where it is absent the test is skipped, but in CI that is a failure."""
    path = shutil.which(name, path=ROOT / ".tools" / "bin") or shutil.which(name)
    if path is None:
        absent(f"{name} is absent: run .ci/tools, or put it on the PATH")
    return path


def isolated(**extra):
    """An environment in which no program can find the developer's own cluster, and LiteLLM
    does not download its list of prices."""
    kept = {k: v for k, v in environment().items() if not k.startswith("KUBE")}
    return kept | {"KUBECONFIG": os.devnull, "LITELLM_LOCAL_MODEL_COST_MAP": "True"} | extra


def run(name, *words, stdin=None, cwd=ROOT):
    """Run a program to its end, check that it succeeded, and return what it did."""
    done = subprocess.run(
        [program(name), *map(str, words)],
        input=stdin or "",
        capture_output=True,
        text=True,
        env=isolated(),
        cwd=cwd,
        timeout=120,
        check=False,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done
