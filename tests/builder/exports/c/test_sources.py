"""The generated files as a host's build sees them."""

import csv
import io
import re
import shlex
from dataclasses import replace
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

from compiled import FUSSY, STRICT, exported, run, tool
from podstep import PodstepError
from podstep.bundle import open_bundle
from podstep.readout import Readout
from podstep.variables import Field, Input, Output, Parameter
from podstep_builder.exports.c import c_sources, compiler, names, tables, write_c
from podstep_builder.exports.c.literals import reals
from synthetic import KINDS, random_surrogate, surrogate_of_kind

HERE = Path(__file__).parent
FORTRAN = ["-std=f2008", "-Wall", "-Wextra", "-pedantic", "-Werror"]
HOSTILE = [
    "*/ int x; /*",
    "what??/",
    "int",
    'say "hi", %s%n\\',
    "line\nbreak\r#error",
    "温度",
    "\u202eevil",
    "a b",
    "A-B",
    "a_b_2",
    "{{ 7 * 7 }} model_step",
    "=1+1",
    "x" * 300,
    "x" * 301,
]


def test_any_name_stays_text(tmp_path):
    count = len(HOSTILE)
    surrogate = random_surrogate(parameters=1, inputs=count, outputs=count, hidden=())
    description = replace(
        surrogate.description,
        name=HOSTILE[0],
        time_unit=HOSTILE[0],
        start_time=-1e-7,
        parameters=(Parameter(HOSTILE[1], HOSTILE[3], 1.0, 10.0),),
        inputs=tuple(Input(name, name, 0.0, 40.0) for name in HOSTILE),
        outputs=tuple(Output(name, name, 0.0, 1.0) for name in HOSTILE),
        fields=(Field("part", HOSTILE[4], 0, 10), Field("PART", "°C", 10, 30)),
    )
    exported(replace(surrogate, description=description), tmp_path, name="9 $(lives)" + "s" * 60)
    prefix = "model_9_lives_" + "s" * 26
    run([tool("gcc"), *FUSSY, f"{prefix}.c", f"{prefix}_example.c", "-lm"], tmp_path)
    heading = next(csv.reader(io.StringIO(run([tmp_path / "a.out"], tmp_path), newline="")))
    assert heading == ["time", *("'=1+1" if name == "=1+1" else name for name in HOSTILE)]
    assert '"{{ 7 * 7 }} model_step"' in (tmp_path / f"{prefix}.h").read_text(encoding="utf-8")
    run([tool("gfortran"), *FORTRAN, "-fsyntax-only", f"{prefix}_model.f90"], tmp_path)


@pytest.mark.parametrize(
    "name, prefix",
    [
        ("Plate", "Plate"),
        ("heat-exchanger 2", "heat_exchanger_2"),
        ("../../up", "up"),
        ("__wärme", "warme"),
        ("Δλ", "deltalambda"),
        ("2d", "model_2d"),
        ("温度", "model"),
        ("math", "math_model"),
        ("CON", "CON_model"),
    ],
)
def test_prefix(name, prefix):
    assert names.prefix(name) == prefix


def test_names_that_collide_are_numbered():
    assert names.symbols(["T", "t", "t_2", "温"], 8) == ["T", "T_2", "T_2_2", "3"]


def test_no_prefix_can_collide_with_a_private_name(compiled):
    bundle = compiled("everything").bundle
    sources = {k: re.sub(r"(?s)/\*.*?\*/", "", v) for k, v in c_sources(bundle, "zz").items()}
    suffixes = tuple(re.findall(r"\b(?:zz|ZZ)(_\w+)", sources["zz.h"]))
    private = re.findall(r"\b(?!zz|ZZ)[A-Za-z]\w+", sources["zz.c"] + sources["zz_example.c"])
    assert len(suffixes) > 30
    assert [name for name in private if name.endswith(suffixes)] == []


def test_two_models_link_into_one_cpp_program(tmp_path):
    exported(surrogate_of_kind("linear"), tmp_path, name="one")
    exported(surrogate_of_kind("bare"), tmp_path, name="two", precision="float64", field=False)
    (tmp_path / "main.cpp").write_text(
        '#include "one.h"\n#include "two.h"\n'
        "int main() { return one_self_test() || two_self_test() || sizeof(two_real) != 8; }\n"
    )
    run([tool("gcc"), *STRICT, "-c", "one.c", "two.c"], tmp_path)
    run([tool("g++"), *STRICT[1:], "main.cpp", "one.o", "two.o"], tmp_path)
    run([tmp_path / "a.out"], tmp_path)


def test_no_heap_no_io_no_mutable_globals_and_only_prefixed_symbols(compiled):
    folder = compiled("everything").folder
    run([tool("gcc"), "-fno-stack-protector", "-c", "model.c"], folder)
    symbols = [line.split()[-2:] for line in run([tool("nm"), "model.o"], folder).splitlines()]
    assert {kind for kind, _ in symbols} == {"T", "t", "r", "U"}
    assert all(name.startswith("model_") for kind, name in symbols if kind == "T")
    needed = {name for kind, name in symbols if kind == "U"}
    assert needed <= {"expf", "logf", "sinf", "cosf", "sqrtf", "memcmp", "memcpy", "memset"}


def test_the_header_states_what_a_cortex_m4_needs(tmp_path):
    surrogate = random_surrogate(rank=18, hidden=(32,), degree=4, outputs=4, frequencies=(0.1,))
    exported(surrogate, tmp_path, field=False)
    flags = ["-Os", "-mcpu=cortex-m4", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "-fstack-usage"]
    run([tool("arm-none-eabi-gcc"), *FUSSY, *flags, "-c", "model.c"], tmp_path)
    sections = run(["arm-none-eabi-size", "-A", "model.o"], tmp_path)
    sizes = {name: int(size) for name, size in re.findall(r"(?m)^\.(\S+) +(\d+)", sections)}
    frames = dict(re.findall(r":(\w+)[.\w]*\t(\d+)", (tmp_path / "model.su").read_text()))
    header = (tmp_path / "model.h").read_text()
    flash, sim, stack, _, _, _, observer_stack, *_ = map(int, re.findall(r"(\d+) bytes", header))
    assert sizes["rodata"] == pytest.approx(flash, abs=150)
    assert sizes["text"] < 10240 and sizes["data"] == sizes["bss"] == 0
    assert sim < 2200 and int(frames["model_step_ramp"]) < stack < 800
    chain = ("model_observer_predict", "predict", "carry_parameters")
    deepest = sum(int(frames[name]) for name in chain)
    assert deepest < observer_stack < 1.5 * deepest
    calls = run(["arm-none-eabi-objdump", "-dr", "model.o"], tmp_path).split("\n\n")
    assert ["<model_time>:" in function for function in calls if "__aeabi_d" in function] == [True]


@pytest.mark.parametrize("precision", [None, "float64"])
def test_fortran_gets_the_results(compiled, precision):
    c = compiled("everything", "-O1", precision) if precision else compiled("everything")
    run([tool("gfortran"), *FORTRAN, "model_model.f90", HERE / "host.f90", c.path], c.folder)
    size, time, *values = map(float, run([c.folder / "a.out"], c.folder).split())
    stepper, space, p = c.surrogate.stepper, c.surrogate.space, np.array([2.0, 3.0])
    state = stepper.rollout(stepper.start(p), p, np.arange(1.0, 7).reshape(3, 2))[-1]
    field = space.reference + space.basis @ state[:5]
    assert (size, time) == (c.sim().itemsize, 1.0)
    np.testing.assert_allclose(values, field[[0, 1, 2, 1, 2, 1, 2, 0, 1, 2]], rtol=3e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind, flags",
    [
        *((kind, []) for kind in KINDS),
        ("everything", ["-DPODSTEP_PLAIN"]),
        ("driven", ["-march=native"]),
    ],
)
def test_clean_under_the_sanitizers(tmp_path, monkeypatch, kind, flags):
    monkeypatch.setenv("ASAN_OPTIONS", "detect_leaks=0")
    exported(surrogate_of_kind(kind), tmp_path)
    sanitizers = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", *flags]
    run([tool("gcc"), *sanitizers, "-I.", "model.c", HERE / "exercise.c", "-lm"], tmp_path)
    run([tmp_path / "a.out"], tmp_path)


@pytest.mark.slow
def test_a_clang_that_targets_msvc_makes_a_dll_with_every_function(tmp_path, monkeypatch):
    """Windows' own headers and libraries are not here, so the FMU's stand in, and nothing links."""
    clang = compiler.zig_compiler() or pytest.skip("ziglang is not installed")
    stand_in = (files("podstep_builder.exports.fmu") / "templates" / "msvcrt.h").read_text()
    for header in ("math.h", "string.h"):
        (tmp_path / header).write_text(stand_in)
    bare = [*clang[:-1], "clang", "--target=x86_64-pc-windows-msvc", "-c", f"-I{tmp_path}"]
    headers = Path(find_spec("ziglang").origin).parent / "lib" / "include"
    monkeypatch.setenv("CC", shlex.join([*bare, f"-I{headers}"]))
    exported(surrogate_of_kind("linear"), tmp_path, compile=True)
    found = re.findall(rb"/EXPORT:(\w+)", (tmp_path / "libmodel.so").read_bytes())
    declared = re.findall(rb"(?m)^\w.*\b(model_\w+)\(", (tmp_path / "model.h").read_bytes())
    assert {*found} >= {*declared, b"model_drive", b"model_filter"} and len(declared) > 15


def test_the_example_builds_with_its_makefile(tmp_path):
    surrogate = surrogate_of_kind("linear")
    exported(surrogate, tmp_path, name="plate")
    run([tool("make"), f"CC={tool('gcc')}", "CFLAGS=-O0"], tmp_path)
    rows = np.loadtxt(run([tmp_path / "plate_example"], tmp_path).splitlines()[1:], delimiter=",")
    stepper, middle = surrogate.stepper, np.full(2, 5.5)
    states = stepper.rollout(stepper.start(middle), middle, np.full((51, 2), 20.0))
    expected = surrogate.readout(states)
    np.testing.assert_allclose(rows, np.column_stack([np.arange(51) / 2, expected]), rtol=3e-7)


def test_the_same_bundle_gives_the_same_bytes_and_spares_a_makefile(tmp_path):
    first, second = tmp_path / "first", tmp_path / "second"
    exported(surrogate_of_kind("everything"), first)
    second.mkdir()
    (second / "Makefile").write_text("mine")
    (second / "moved.podstep").write_bytes((first / "model.podstep").read_bytes())
    paths = write_c(open_bundle(second / "moved.podstep"), second, name="model")
    assert (second / "Makefile").read_text() == "mine"
    for path in paths:
        assert path.read_bytes() == (first / path.name.replace("model.mk", "Makefile")).read_bytes()


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_literals_lose_no_digit(precision):
    values = (np.random.default_rng(0).normal(size=75) * np.logspace(-37, 37, 75)).astype(precision)
    read = [float(literal.removesuffix("f")) for literal in reals(values, precision, "")]
    np.testing.assert_array_equal(np.array(read, precision), values)


def test_refusals_name_the_remedy(tmp_path, monkeypatch):
    surrogate = random_surrogate(precision="float64")
    bundle = exported(
        replace(surrogate, readout=Readout.affine(np.ones((3, 5)), np.full(3, 1e50))), tmp_path
    )
    with pytest.raises(PodstepError, match=r"1e\+50 is not a finite float32 .* in float64"):
        c_sources(bundle, "model", precision="float32")
    with pytest.raises(PodstepError, match="float32 or float64, not 'half'"):
        c_sources(bundle, "model", precision="half")
    with pytest.raises(PodstepError, match="Give a folder"):
        write_c(bundle, tmp_path / "model.h", name="model")
    for command, message in [("no-such-compiler", "Cannot run"), ("false", "failed with status 1")]:
        monkeypatch.setenv("CC", command)
        with pytest.raises(PodstepError, match=f"(?s){message}.*Set CC"):
            write_c(bundle, tmp_path, name="model", compile=True)
    monkeypatch.setattr(tables, "MOST_FIELD_NUMBERS", 100)
    with pytest.raises(PodstepError, match="--no-field"):
        c_sources(bundle, "model")


def test_without_a_system_compiler_ziglang_is_used(monkeypatch, tmp_path):
    pytest.importorskip("ziglang")
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert compiler.find_compiler()[1:] == ["-m", "ziglang", "cc"]
    monkeypatch.setattr(compiler, "find_spec", lambda _: None)
    with pytest.raises(PodstepError, match="pip install ziglang"):
        compiler.find_compiler()
