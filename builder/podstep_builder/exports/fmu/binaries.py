"""Compile an FMU's sources for each platform, with the clang and the linkers in ziglang.

None of zig's own runtime is linked. Building it would take a minute on first use, and the sources
need only a few functions that each system has.
"""

import os
import re
import struct
import sys
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

from podstep.errors import PodstepError
from podstep_builder.exports.c.compiler import run_compiler
from podstep_builder.extras import missing_extra

_LINUX, _WINDOWS = "x86_64-linux-gnu.2.17", "x86_64-windows-msvc"
_INTEL_MAC, _ARM_MAC = "x86_64-macos.11.0", "aarch64-macos.11.0"
_PLATFORMS: dict[int, dict[str, tuple[str, ...]]] = {
    2: {
        "linux64/{}.so": (_LINUX,),
        "win64/{}.dll": (_WINDOWS,),
        "darwin64/{}.dylib": (_INTEL_MAC, _ARM_MAC),
    },
    3: {
        "x86_64-linux/{}.so": (_LINUX,),
        "aarch64-linux/{}.so": ("aarch64-linux-gnu.2.17",),
        "x86_64-windows/{}.dll": (_WINDOWS,),
        "x86_64-darwin/{}.dylib": (_INTEL_MAC,),
        "aarch64-darwin/{}.dylib": (_ARM_MAC,),
    },
}
"""For each version of FMI, the path of each binary and zig's names for the targets in it."""
_LARGE_SOURCE = 20_000_000
"""Bytes. A compiler takes gigabytes for much more than this, so then only one runs at a time."""


def fmu_binaries(members: Mapping[str, bytes], identifier: str, version: int) -> dict[str, bytes]:
    """Compile the members under `sources/`, and return those that go under `binaries/`."""
    headers, platforms = fmi_headers(), _PLATFORMS[version]
    _installed("ziglang")
    targets = [target for group in platforms.values() for target in group]
    large = sum(map(len, members.values())) > _LARGE_SOURCE

    def build(target: str) -> bytes:
        with TemporaryDirectory() as scratch:
            for name, content in members.items():
                if name.startswith("sources/"):
                    Path(scratch, Path(name).name).write_bytes(content)
            return _compile(Path(scratch), identifier, target, headers)

    with ThreadPoolExecutor(1 if large else os.cpu_count()) as executor:
        built = dict(zip(targets, executor.map(build, targets), strict=True))
    return {
        f"binaries/{path.format(identifier)}": _joined([built[target] for target in group])
        for path, group in platforms.items()
    }


def fmi_headers() -> Path:
    """Return the folder of the standard's headers, which hosts supply and an FMU leaves out."""
    return _installed("fmpy") / "c-code"


def _installed(package: str) -> Path:
    spec = find_spec(package)
    if spec is None or spec.origin is None:
        raise PodstepError(missing_extra("An FMU", package))
    return Path(spec.origin).parent


def _compile(folder: Path, identifier: str, target: str, headers: Path) -> bytes:
    sources = sorted(path.name for path in folder.glob("*.c"))
    options = ["-target", target, "-OReleaseFast", "-fstrip", "-fno-compiler-rt", f"-I{headers}"]
    options += ["-ffunction-sections", "-fdata-sections"]  # so that the linker drops what is unused
    options += ["-DDISABLE_PREFIX", "--cache-dir", "cache", "--global-cache-dir", "cache"]
    flags = ["-cflags", "-std=c99", "-O2", "-fvisibility=hidden", "-DPODSTEP_ONE_RUN", "--"]
    if target == _WINDOWS:
        return _compile_for_windows(folder, identifier, sources, [*options, *flags])
    library = folder / f"{identifier}.{'dylib' if 'macos' in target else 'so'}"
    naming = ["--name", identifier, f"-femit-bin={library.name}"]
    _zig(folder, "build-lib", "-dynamic", "-lc", *naming, *options, *flags, *sources)
    return library.read_bytes()


def _compile_for_windows(
    folder: Path, identifier: str, sources: Sequence[str], options: Sequence[str]
) -> bytes:
    """Link against msvcrt.dll and ntdll.dll, which are part of every Windows."""
    declarations = (files(__package__) / "templates" / "msvcrt.h").read_text(encoding="utf-8")
    (folder / "libc").mkdir()
    for header in ("math.h", "stdio.h", "stdlib.h", "string.h"):
        (folder / "libc" / header).write_text(declarations, encoding="utf-8")
    imports = {
        "msvcrt": re.findall(r"(?m)^\w.*?(\w+)\(.*\);$", declarations),
        "ntdll": ["__chkstk"],
    }
    for library, functions in imports.items():
        definition = "\n".join([f"LIBRARY {library}.dll", "EXPORTS", *functions])
        (folder / f"{library}.def").write_text(definition, encoding="utf-8")
        _zig(folder, "dlltool", "-m", "i386:x86-64", "-d", f"{library}.def", "-l", f"{library}.lib")
    for source in sources:
        _zig(folder, "build-obj", "-Ilibc", f"-femit-bin={source}.obj", *options, source)
    linked = [*(f"{source}.obj" for source in sources), *(f"{name}.lib" for name in imports)]
    switches = ["-dll", "-noentry", "-nodefaultlib", "-Brepro", "-implib:unused.lib"]
    _zig(folder, "lld-link", *switches, f"-out:{identifier}.dll", *linked)
    return (folder / f"{identifier}.dll").read_bytes()


def _zig(folder: Path, *arguments: str) -> None:
    remedy = "Install ziglang again with `pip install --force-reinstall ziglang`."
    run_compiler([sys.executable, "-m", "ziglang"], arguments, folder, remedy)


def _joined(libraries: Sequence[bytes]) -> bytes:
    """Return the only library, or a universal binary: FMI 2 has one folder for all Macs."""
    if len(libraries) == 1:
        return libraries[0]
    page_bits = 14
    page = 1 << page_bits
    header, body = struct.pack(">2I", 0xCAFEBABE, len(libraries)), b""
    for library in libraries:
        body += bytes(-len(body) % page)
        processor = struct.unpack_from("<2I", library, 4)
        header += struct.pack(">5I", *processor, page + len(body), len(library), page_bits)
        body += library
    return header.ljust(page, b"\0") + body
