"""The build, on a copy of the project whose core is a few lines, so that compiling is quick."""

import os
import shutil
import subprocess
import sys
import sysconfig
import zipfile

import pytest

from support.command import INTERPRETED, environment
from support.traces import ROOT

# With a = b = 1 + 2**-30, the product loses its last term, 2**-60, unless it is fused with the sum.
SMALL_CORE = {
    "__init__.py": "",
    "_limits.py": "from typing import Final\nSTEP: Final = 1\n",
    "_engine/__init__.py": "",
    "_engine/parts/__init__.py": "",
    "_engine/parts/sums.py": (
        "from steadyfleet._limits import STEP\n"
        "def step() -> int: return STEP\n"
        "def product_plus(a: float, b: float, c: float) -> float: return a * b + c\n"
        "def absorbed(a: float, b: float) -> float: return (a + b) - b\n"
    ),
    "compare/__init__.py": "",
    "compare/_compiled/__init__.py": "",
    "compare/_compiled/rival.py": (
        "from steadyfleet._engine.parts.sums import step\ndef answer() -> int: return 10 * step()\n"
    ),
}
SHOW = """
import inspect
from steadyfleet.compare._compiled.rival import answer
from steadyfleet._engine.parts.sums import step
print(*("compiled" if inspect.isbuiltin(f) else "interpreted" for f in (answer, step)), answer())
"""


def copy_of_project(folder):
    shutil.copytree(ROOT / "build_support", folder / "build_support")
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    files = {f"core/steadyfleet/{name}": text for name, text in SMALL_CORE.items()}
    for name, text in (files | {"pipeline/steadyfleet_pipeline/__init__.py": ""}).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return folder


def python(*words, cwd=None, status=0, **variables):
    env = environment(STEADYFLEET_INTERPRETED="", PYTHONDONTWRITEBYTECODE="1") | variables
    command = [sys.executable, *map(str, words)]
    done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True)
    assert done.returncode == status, done.stdout + done.stderr
    return done


def build(project, kind="wheel", **variables):
    """Build a wheel as pip does, and unpack it. Returns its name, its folder and what was said."""
    code = f"import hatchling.build; hatchling.build.build_{kind}('dist')"
    done = python("-c", code, cwd=project, **variables)
    (wheel,) = (project / "dist").glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(project / "site")
    return wheel.name, project / "site", done.stdout + done.stderr


def installed(site, code=SHOW, **variables):
    """What the code prints in a Python that has only this folder as its site-packages."""
    code = f"import site; site.addsitedir({str(site)!r})\n{code}"
    return python("-S", "-c", code, **variables).stdout.strip()


@pytest.fixture
def project(tmp_path):
    return copy_of_project(tmp_path / "a project")


@pytest.fixture(scope="module")
def editable(tmp_path_factory):
    project = copy_of_project(tmp_path_factory.mktemp("editable") / "a project")
    build(project, "editable")
    return project


@pytest.fixture
def edit(editable):
    """Replaces text in a file of the editable core, keeping its time, until the test ends."""
    originals = {}

    def replace(name, old, new):
        path = editable / "core" / "steadyfleet" / name
        originals[path], before = path.read_text(), path.stat()
        path.write_text(originals[path].replace(old, new))
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))

    yield replace
    for path, text in originals.items():
        path.write_text(text)


def test_a_checkout_is_compiled_unless_asked_not_to_be(editable):
    assert installed(editable / "site") == "compiled compiled 10"
    assert installed(editable / "site", **INTERPRETED) == "interpreted interpreted 10"
    assert not list((editable / "core").rglob("*.so"))


@pytest.mark.parametrize(
    ("name", "old", "new", "answer"),
    [("compare/_compiled/rival.py", "10", "20", 20), ("_limits.py", "1", "3", 30)],
    ids=["a compiled module", "a constant that it imports"],
)
def test_an_edit_takes_effect_at_once(editable, edit, name, old, new, answer):
    edit(name, old, new)
    assert installed(editable / "site") == f"interpreted interpreted {answer}"


@pytest.mark.slow
def test_building_again_compiles_the_edit(editable, edit):
    edit("_limits.py", "1", "4")
    python(editable / "build_support" / "steadyfleet_compile.py")
    assert installed(editable / "site") == "compiled compiled 40"


def test_a_fresh_build_is_not_repeated(editable):
    assert python(editable / "build_support" / "steadyfleet_compile.py").stderr == ""


def test_a_failed_build_says_where_and_leaves_the_source_in_use(editable, edit):
    edit("compare/_compiled/rival.py", "10 *", "0.5 *")
    done = python(editable / "build_support" / "steadyfleet_compile.py", status=1)
    assert "rival.py:2: error" in done.stdout
    assert installed(editable / "site") == "interpreted interpreted 0.5"


def test_another_copy_on_the_path_keeps_its_own_engine(editable, project):
    shown = installed(editable / "site", PYTHONPATH=str(project / "core"))
    assert shown == "interpreted interpreted 10"


def test_a_wheel_is_compiled_and_rounds_as_the_interpreter_whatever_cflags_say(project):
    name, site, _ = build(project, CFLAGS="-march=native -ffast-math -ffp-contract=fast")
    assert "none-any" not in name
    assert installed(site) == "compiled compiled 10"
    assert not list(site.glob("*.pth"))
    floats = (
        "from steadyfleet._engine.parts.sums import absorbed, product_plus\n"
        "a, tiny = 1 + 2**-30, 5e-324\n"
        "print(product_plus(a, a, -(1 + 2**-29)), absorbed(1.0, 2.0**60), tiny + tiny)"
    )
    assert installed(site, floats) == "0.0 0.0 1e-323"


@pytest.mark.slow
def test_pip_compiles_a_folder(project, tmp_path):
    """This Python has an editable install of another checkout, which must not take part."""
    python("-m", "pip", "install", "--no-deps", "--target", tmp_path / "site", project)
    assert installed(tmp_path / "site") == "compiled compiled 10"


def test_where_compiling_fails_the_wheel_runs_interpreted(project):
    name, site, said = build(project, CFLAGS="--no-such-flag")
    assert name.endswith("py3-none-any.whl") and "interpreted" in said
    assert installed(site) == "interpreted interpreted 10"


def requirements(project, **variables):
    code = "import hatchling.build; print(*hatchling.build.get_requires_for_build_wheel())"
    words = python("-c", code, cwd=project, **variables).stdout.split()
    return {word.partition(">")[0] for word in words}


def test_zig_is_required_only_where_no_compiler_works(project, tmp_path):
    if shutil.which(sysconfig.get_config_var("CC").split()[0]):
        assert requirements(project) == {"mypy", "setuptools"}
        assert requirements(project, CC="false") == {"mypy", "setuptools"}
    without = {"PATH": str(tmp_path), "CC": "cc"}
    assert requirements(project, **without) == {"mypy", "setuptools", "ziglang"}
    assert requirements(project, **without, **INTERPRETED) == set()
