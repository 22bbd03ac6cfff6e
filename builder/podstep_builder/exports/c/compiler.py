"""Find a C compiler, and make a shared library with it."""

import os
import platform
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

from podstep.errors import PodstepError
from podstep_builder.atomic import write_bytes


def zig_compiler() -> list[str] | None:
    """Return the command of the clang that the ziglang package holds, if it is installed."""
    return [sys.executable, "-m", "ziglang", "cc"] if find_spec("ziglang") else None


def find_compiler() -> list[str]:
    """Return the command that CC names, else the system's compiler, else ziglang's."""
    if chosen := os.environ.get("CC", "").strip():
        try:
            return [chosen] if shutil.which(chosen) else shlex.split(chosen)
        except ValueError as error:
            raise PodstepError(f"CC is not a command: {error}. Correct or unset it.") from None
    system = next(filter(None, map(shutil.which, ("cc", "gcc", "clang"))), None)
    if command := [system] if system else zig_compiler():
        return command
    raise PodstepError(
        "Compiling needs a C compiler, and none of cc, gcc and clang is on the PATH. "
        "Install one, or run `pip install ziglang`."
    )


def run_compiler(
    compiler: Sequence[str],
    arguments: Sequence[str],
    folder: Path,
    remedy: str = "Set CC to a compiler that works and takes gcc's options.",
) -> None:
    """Run a compiler in this folder, and raise with its own words if it fails."""
    command = [*compiler, *arguments]
    try:
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    except OSError as error:
        raise PodstepError(
            f"Cannot run the C compiler {compiler[0]}: {error.strerror}. {remedy}"
        ) from error
    if done.returncode:
        raise PodstepError(
            f"`{shlex.join(command)}` failed with status {done.returncode}:\n"
            f"{(done.stderr or done.stdout).strip()[-2000:]}\n"
            f"{remedy} If it ran out of memory, export with --no-field."
        )


def _targets_windows(compiler: Sequence[str]) -> bool:
    try:
        machine = subprocess.run([*compiler, "-dumpmachine"], capture_output=True).stdout
    except OSError:
        return False
    return b"windows" in machine or b"mingw" in machine


def compile_library(source: Path) -> Path:
    """Compile NAME.c for this machine's processor, and return the shared library beside it."""
    patterns = {"win32": "{}.dll", "darwin": "lib{}.dylib"}
    target = source.with_name(patterns.get(sys.platform, "lib{}.so").format(source.stem))
    x86 = platform.machine().lower() in ("x86_64", "amd64")
    flags = ["-O3", "-ffp-contract=fast", "-shared", *["-march=native"] * x86]
    compiler = find_compiler()
    if sys.platform == "win32" or _targets_windows(compiler):
        # Its maths is in the C library, and a clang that targets MSVC refuses -fPIC.
        system = ["-DPODSTEP_DLL"]
    else:
        # Calls inside the library then stay there, whatever else the process has loaded.
        system = ["-fPIC", "-lm", *["-Wl,-Bsymbolic"] * sys.platform.startswith("linux")]
    # Some linkers write other files beside their output.
    with TemporaryDirectory() as scratch:
        draft = Path(scratch, target.name)
        run_compiler(compiler, [*flags, "-o", str(draft), source.name, *system], source.parent)
        write_bytes(target, draft.read_bytes())
    return target
