"""The file itself: its binaries, its sources and how it is written."""

import os
import re
import shutil
import struct
import sys
import zipfile
from pathlib import Path

import fmpy
import pytest
from fmpy.validation import validate_fmu
from numpy.testing import assert_allclose

import podstep
from compiled import STRICT, run, tool
from fmu_host import unpacked
from podstep_builder.exports.fmu import binaries, write_archive, write_fmu
from podstep_builder.exports.fmu.sources import fmu_sources
from synthetic import surrogate_of_kind

PROCESSORS = {
    "linux64/sample.so": ["elf x86_64"],
    "win64/sample.dll": ["pe x86_64"],
    "darwin64/sample.dylib": ["mach-o x86_64", "mach-o aarch64"],
    "x86_64-linux/sample.so": ["elf x86_64"],
    "aarch64-linux/sample.so": ["elf aarch64"],
    "x86_64-windows/sample.dll": ["pe x86_64"],
    "x86_64-darwin/sample.dylib": ["mach-o x86_64"],
    "aarch64-darwin/sample.dylib": ["mach-o aarch64"],
}


def processors(binary):
    """Read from a binary's own header what it is for."""
    if binary.startswith(b"\xca\xfe\xba\xbe"):
        places = [struct.unpack_from(">8x2I", binary, 8 + 20 * i) for i in range(binary[7])]
        return [processors(binary[start : start + size])[0] for start, size in places]
    if binary.startswith(b"MZ"):
        return [{b"PE\0\0\x64\x86": "pe x86_64"}[binary[binary[0x3C] :][:6]]]
    if binary.startswith(b"\x7fELF"):
        return [{62: "elf x86_64", 183: "elf aarch64"}[binary[18]]]
    return [{7: "mach-o x86_64", 12: "mach-o aarch64"}[binary[4]]]


def assert_simulates(folder):
    values = {"p0": 3.0, "p1": 7.0, "u0": 30.0, "u1": 5.0}
    result = fmpy.simulate_fmu(str(folder / "model.fmu"), stop_time=20, start_values=values)
    expected = podstep.load(folder / "model.podstep").rollout([3, 7], [30, 5], steps=40)
    assert_allclose(result["y1"], expected.outputs["y1"], rtol=5e-7)


@pytest.mark.slow
def test_it_has_a_binary_for_each_platform(version, tmp_path, monkeypatch):
    bundle, path = (
        unpacked(surrogate_of_kind("everything"), tmp_path, version),
        tmp_path / "model.fmu",
    )
    monkeypatch.setenv("PATH", "")
    write_fmu(bundle, path, name="sample", version=version)
    monkeypatch.undo()
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    built = {
        n.removeprefix("binaries/"): b for n, b in members.items() if n.startswith("binaries/")
    }
    expected = {name: kind for name, kind in PROCESSORS.items() if ("-" in name) == (version == 3)}
    assert {name: processors(binary) for name, binary in built.items()} == expected
    assert all(f"fmi{version}DoStep".encode() in binary for binary in built.values())
    windows = next(binary for name, binary in built.items() if name.endswith(".dll"))
    assert set(re.findall(rb"\w+\.dll", windows)) <= {b"sample.dll", b"msvcrt.dll", b"ntdll.dll"}
    assert validate_fmu(str(path)) == []
    assert_simulates(tmp_path)
    if version == 2:
        write_fmu(bundle, tmp_path / "again.fmu", name="sample")
        assert (tmp_path / "again.fmu").read_bytes() == path.read_bytes()


@pytest.mark.slow
def test_fmpy_compiles_the_sources(version, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    tool("cc"), tool("make"), tool("cmake")
    unpacked(surrogate_of_kind("linear"), tmp_path, version)
    options = ["--all-warnings", "--warning-as-error", "--configuration", "Debug"]
    run([sys.executable, "-m", "fmpy", "compile", *options, "model.fmu"], tmp_path)
    assert_simulates(tmp_path)


@pytest.mark.slow
def test_two_models_link_into_one_program_that_is_clean_under_sanitizers(tmp_path):
    for name in ("first", "second"):
        unpacked(surrogate_of_kind("linear", nodes=300), tmp_path, 3, name=name)
        token = fmpy.read_model_description(tmp_path).guid
        (tmp_path / f"{name}.token").write_text(token)
    shutil.copy(Path(__file__).with_name("host.c"), tmp_path / "sources")
    flags = [*STRICT, "-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-isystem"]
    sources = tmp_path.glob("sources/*.c")
    run([tool("gcc"), *flags, binaries.fmi_headers(), *sources, "-lm", "-o", "host"], tmp_path)
    tokens = [(tmp_path / f"{name}.token").read_text() for name in ("first", "second")]
    assert run(["./host", *tokens], tmp_path) == "first passed\nsecond passed\n"


def test_the_archive_is_plain_and_repeatable(version, tmp_path):
    bundle = unpacked(surrogate_of_kind("linear"), tmp_path, version)
    write_archive(fmu_sources(bundle, name="sample", version=version), tmp_path / "again.fmu")
    assert (tmp_path / "again.fmu").read_bytes() == (tmp_path / "model.fmu").read_bytes()
    with zipfile.ZipFile(tmp_path / "model.fmu") as archive:
        entries = archive.infolist()
    assert {(e.extract_version, e.date_time[0], e.extra) for e in entries} == {(20, 1980, b"")}
    assert [e.filename for e in entries if e.filename.endswith(".h")] == ["sources/sample.h"]


def test_a_failed_export_says_why_and_keeps_the_earlier_file(tmp_path, monkeypatch):
    bundle, path = unpacked(surrogate_of_kind("linear"), tmp_path, 2), tmp_path / "model.fmu"
    earlier, files = path.read_bytes(), set(tmp_path.iterdir())
    with pytest.raises(podstep.PodstepError, match="Choose 2 or 3"):
        write_fmu(bundle, path, name="sample", version=1)
    with pytest.raises(podstep.PodstepError, match="it is a folder"):
        write_fmu(bundle, tmp_path, name="sample")
    monkeypatch.setitem(sys.modules, "ziglang", None)
    with pytest.raises(podstep.PodstepError, match=r"ziglang.*pip install.*\[fmu\]"):
        write_fmu(bundle, path, name="sample")
    assert (path.read_bytes(), set(tmp_path.iterdir())) == (earlier, files)
