"""pip installs the real project, in the ways that users do. These tests need the package index."""

import json
import shutil
import subprocess
import sys

import pytest

from support.command import environment
from support.traces import ROOT

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]


def run(*words, cwd, **variables):
    env = environment(STEADYFLEET_INTERPRETED="") | variables
    done = subprocess.run(list(map(str, words)), cwd=cwd, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def source(tmp_path):
    """A copy of the files that the next commit would have."""
    listed = run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT)
    for name in listed.split("\0"):
        if (ROOT / name).is_file():
            (copy := tmp_path / "source" / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, copy)
    return tmp_path / "source"


def check_compiled_and_working(*command, cwd, **variables):
    version = run(*command, "--version", cwd=cwd, **variables)
    assert "compiled" in version and "interpreted" not in version
    rows = "".join(f"{'ab'[minute // 30]},2026-01-05T08:{minute:02}:00Z\n" for minute in range(60))
    (cwd / "requests.csv").write_text("node,time\n" + rows)
    words = "replay requests.csv --servers 1 --capacity 1/1m --json --compare --report report.html"
    summary = json.loads(run(*command, *words.split(), cwd=cwd, **variables).splitlines()[0])
    assert (summary["requests"], summary["placement"].get("b")) == (60, 1)


def test_a_git_url_into_a_new_environment_with_no_c_compiler(source, tmp_path):
    git = "git", "-c", "user.name=test", "-c", "user.email=test@example.com"
    for words in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Copy"]):
        run(*git, *words, cwd=source)
    run(sys.executable, "-m", "venv", "venv", cwd=tmp_path)
    programs = tmp_path / "venv" / "bin"
    (programs / "git").symlink_to(shutil.which("git"))
    only_git = {"PATH": str(programs), "CC": "cc"}
    run("pip", "install", "--no-compile", f"git+{source.as_uri()}", cwd=tmp_path, **only_git)
    check_compiled_and_working("steadyfleet", cwd=tmp_path, **only_git)


def test_a_wheel_that_was_built_from_the_sdist(source, tmp_path):
    run(sys.executable, "-m", "build", "--outdir", "dist", source, cwd=tmp_path)
    (wheel,) = (tmp_path / "dist").glob("*.whl")
    run(sys.executable, "-m", "pip", "install", "--no-deps", "--target=site", wheel, cwd=tmp_path)
    command = sys.executable, "-m", "steadyfleet_pipeline"
    check_compiled_and_working(*command, cwd=tmp_path, PYTHONPATH=str(tmp_path / "site"))
