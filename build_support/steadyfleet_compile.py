"""Compiles the engine with mypyc: `steadyfleet_compile.py [FOLDER]`.

Given a folder, it puts the extension modules there, for a wheel. Otherwise it builds them for this
checkout, unless that has been done for the present source.
"""

import contextlib
import os
import shutil
import sys
import tempfile
from pathlib import Path

import steadyfleet_checkout as checkout
from steadyfleet_toolchain import CannotCompile, compiler_variables

KEPT_BUILDS = 20

_MYPY_OPTIONS = [
    # Installed libraries count as untyped, so the C code is the same whatever their versions are.
    "--no-site-packages",
    "--ignore-missing-imports",
    "--follow-imports=silent",
    "--config-file=",
    f"--cache-dir={os.devnull}",
]
_EXACT_FLOATS = [
    # Each operation must round as the interpreter's does. These come after the user's CFLAGS.
    "-O3",
    "-fno-fast-math",
    "-fno-unsafe-math-optimizations",
    "-ffp-contract=off",
    # A compiler may replace pow(x, 2) by x * x, or work out exp(1) more exactly than libm does.
    *(f"-fno-builtin-{name}" for name in ("pow", "exp", "log", "sin", "cos", "tan")),
]


def compile_engine(destination: Path, work: Path) -> None:
    """Put the extension modules into `destination`. C code that `work` has compiled is reused."""
    sources = [
        str(path.relative_to(checkout.CORE))
        for package in checkout.PACKAGES
        for path in checkout.modules_in(checkout.CORE.joinpath(*package.split(".")))
    ]
    if not sources:
        return
    os.environ.update(compiler_variables(), ZIG_GLOBAL_CACHE_DIR=str(work / "zig"))
    print("Compiling the engine. This takes about a minute.", file=sys.stderr)

    from setuptools import Distribution  # isort: skip  # It provides distutils to mypyc.
    from mypyc.build import mypycify

    with contextlib.chdir(checkout.CORE):
        extensions = mypycify(
            [*_MYPY_OPTIONS, *sources],
            group_name=checkout.LIBRARY.removesuffix("__mypyc"),
            target_dir=str(work / "c"),
            debug_level="0",
        )
    for extension in extensions:
        extension.depends = [*extension.depends, __file__]
        if sys.platform != "win32":  # Microsoft's compiler keeps floats exact by default.
            # A later compiler's new warning is no reason to run interpreted.
            flags = [*extension.extra_compile_args, "-Wno-error", *_EXACT_FLOATS]
            extension.extra_compile_args, extension.extra_link_args = flags, _EXACT_FLOATS
    command = Distribution({"ext_modules": extensions}).get_command_obj("build_ext")
    command.build_lib, command.build_temp = str(work / "lib"), str(work / "objects")
    command.parallel = True
    command.ensure_finalized()
    command.run()
    for built in command.get_outputs():
        copy = destination / Path(built).relative_to(command.build_lib)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(built, copy)


def compile_checkout() -> None:
    """Make sure that there is a build of the present source. It appears whole or not at all."""
    folder = checkout.build_folder()
    if not folder.exists():
        checkout.BUILDS.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=checkout.BUILDS, prefix=".") as temporary:
            (finished := Path(temporary, "engine")).mkdir()
            compile_engine(finished, checkout.ROOT / "build" / "engine")
            if checkout.build_folder() != folder:
                raise CannotCompile("the source changed during the build. Run this again")
            if not folder.exists():
                finished.rename(folder)
    folder.touch()
    for old in sorted(checkout.BUILDS.glob("[!.]*"), key=os.path.getmtime)[:-KEPT_BUILDS]:
        shutil.rmtree(old)


def main(destination: str | None = None) -> None:
    if checkout.wants_interpreted():
        return
    try:
        if destination is None:
            compile_checkout()
        else:
            with tempfile.TemporaryDirectory() as work:
                compile_engine(Path(destination), Path(work))
    except CannotCompile as why:
        sys.exit(f"The engine was not compiled: {why}.")


if __name__ == "__main__":
    main(*sys.argv[1:])
