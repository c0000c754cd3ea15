"""The command lines of steadyfleet and its peers. A peer is put into `.tools/` on first use."""

import functools
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
RELEASE_2 = "de6793f"
OURS = [sys.executable, "-m", "steadyfleet_pipeline"]


@functools.cache
def release_2() -> list[str]:
    """Release 2 from this repository's history, with our versions of the libraries that matter."""
    commit = subprocess.check_output(["git", "rev-parse", RELEASE_2], cwd=ROOT, text=True).strip()
    same = [f"{name}=={version(name)}" for name in ("numpy", "pyarrow", "msgspec")]
    python = _peer("release-2", f"git+{ROOT.as_uri()}@{commit}", *same)
    return [python, *OURS[1:]]


@functools.cache
def confluent_kafka() -> list[str]:
    python = _peer("confluent-kafka", "confluent-kafka>=2.12", f"msgspec=={version('msgspec')}")
    return [python, str(Path(__file__).with_name("reader.py"))]


def install(home: Path, *requirements: str) -> None:
    """Make a new virtual environment with these packages."""
    subprocess.run([sys.executable, "-m", "venv", "--clear", home], check=True)
    subprocess.run([home / "bin" / "pip", "install", "--quiet", *requirements], check=True)


def _peer(name: str, *requirements: str) -> str:
    """The Python of an environment with these packages, which is kept for the next run."""
    home = (ROOT / ".tools").resolve() / name
    installed, wanted = home / "installed.txt", "\n".join([sys.version, *requirements])
    if not installed.exists() or installed.read_text() != wanted:
        install(home, *requirements)
        installed.write_text(wanted)
    return str(home / "bin" / "python")
