"""Each host under examples/ builds with its Makefile, and agrees with something independent."""

import io
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import skfem
from numpy.testing import assert_allclose

import podstep
from compiled import run, tool
from podstep_builder.bundle import write_bundle
from podstep_builder.problems import plate
from synthetic import surrogate_of_kind

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
DEMO = ROOT / "artifacts" / "demo.podstep"


def copied(name, folder):
    ignore = shutil.ignore_patterns("build")
    return shutil.copytree(ROOT / "examples" / name, folder / name, ignore=ignore)


def make(folder, *arguments):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return subprocess.run(
        [tool("make"), "-s", f"BUNDLE={DEMO}", *arguments],
        cwd=folder,
        env={**os.environ, "PATH": path, "MAKEFLAGS": ""},
        capture_output=True,
        text=True,
        timeout=300,
    )


def printed(folder):
    """Return what an example prints. It must build and run without a warning."""
    done = make(folder)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def table(text):
    return np.genfromtxt(io.StringIO(text), delimiter=",", names=True)


def finite_elements():
    """Return the plate at rest, its step of 2 s, and the probes under its heaters."""
    half = plate.stepper({"conductivity": 30, "film": 20}, 1.0)
    probes = skfem.Basis(plate.mesh(), skfem.ElementTriP1()).probes(np.transpose(plate.HEATERS))
    start = np.full(probes.shape[1], plate.AMBIENT)
    return start, lambda temperature, powers: half(half(temperature, powers), powers), probes


def test_the_circuit_in_c_matches_an_exact_one_on_the_finite_element_plate(tmp_path):
    tool("cc")
    found = table(printed(copied("c_circuit", tmp_path)))

    temperature, step, probes = finite_elements()
    voltage, expected = 24.0, []
    for _ in range(200):
        resistances = np.array([14, 18]) * (1 + 0.0039 * (probes @ temperature - 293.15))
        load = 1 / np.sum(1 / resistances)
        decay = 2 / (60 * (load + 0.5))
        terminal = voltage * load / (load + 0.5)
        powers = terminal**2 / resistances * -np.expm1(-2 * decay) / (2 * decay)
        voltage, temperature = voltage * np.exp(-decay), step(temperature, powers)
        expected.append([voltage, *powers, *probes @ temperature])
    for name, column in zip(found.dtype.names[1:], np.transpose(expected), strict=True):
        assert_allclose(found[name], column, atol=0.2 if "heater" in name else 0.02, err_msg=name)


def test_the_rod_in_fortran_matches_one_on_the_finite_element_plate(tmp_path):
    tool("cc"), tool("gfortran")
    found = table(printed(copied("fortran_rod", tmp_path)))

    temperature, step, probes = finite_elements()
    rod, expected = np.full(20, 293.15), []
    matrix = 16.85 * np.eye(20) - 8 * np.eye(20, k=1) - 8 * np.eye(20, k=-1)
    matrix[-1, -1] -= 8
    furnace, drained = np.eye(20)[0] * 8 * 550, np.linalg.solve(matrix, np.eye(20)[-1])
    for _ in range(200):
        # Both sides are as good as linear in the heat over a step, so no iteration is needed.
        insulated = np.linalg.solve(matrix, 0.85 * rod + furnace)
        cold, warm = ((probes @ step(temperature, np.array([q, 0.0])))[0] for q in (0, 20))
        heat = (insulated[-1] - cold) / (1 / 0.4 + drained[-1] + (warm - cold) / 20)
        rod, temperature = insulated - heat * drained, step(temperature, np.array([heat, 0.0]))
        expected.append([heat, rod[-1], (probes @ temperature)[0], temperature.max()])
    for name, column in zip(found.dtype.names[1:], np.transpose(expected), strict=True):
        assert_allclose(found[name], column, atol=0.05 if name == "heat" else 0.2, err_msg=name)


def test_the_firmware_fits_passes_the_self_test_and_tracks_the_plate(tmp_path):
    tool("arm-none-eabi-gcc"), tool("qemu-system-arm")
    folder = copied("cortex_m4", tmp_path)
    text = printed(folder)
    assert "self-test passed\n" in text

    sizes = run(["arm-none-eabi-size", "build/firmware.elf"], folder)
    code, data, zeroed = map(int, sizes.splitlines()[1].split()[:3])
    assert code + data <= 64 * 1024
    assert data + zeroed <= 8 * 1024
    assert 1000 < int(re.search(r"stack bytes used: (\d+)", text)[1]) < 4096 < zeroed

    found = table("\n".join(line for line in text.splitlines() if "," in line))
    truth = np.loadtxt(folder / "build" / "true_means.txt")[9::10]
    assert (np.abs(found["mean"] - truth) < 4 * found["deviation"]).all()
    assert found["deviation"][-1] < 0.1
    assert_allclose([found["conductivity"][-1], found["film"][-1]], [30, 20], rtol=0.03)

    for stack, message in ((8192, "region `RAM' overflowed"), (1024, "run] ")):
        failed = make(folder, "-W", "board.c", f"LDFLAGS=-Wl,--defsym=stack_size={stack}")
        assert failed.returncode != 0
        assert message in failed.stderr


@pytest.mark.parametrize(
    ("kind", "precision"),
    [(None, "float32"), ("everything", "float64"), ("paper", "float64"), ("bare", "float32")],
)
def test_onnxruntime_1_16_replays_a_bundle_like_the_runtime(kind, precision, tmp_path):
    edge = ROOT / ".venv" / "edge"
    if not (edge / "installed").exists():
        pytest.skip("onnxruntime 1.16 is not installed: make -C examples/old_onnxruntime install")
    bundle = tmp_path / "model.podstep" if kind else DEMO
    if kind:
        write_bundle(surrogate_of_kind(kind, precision=precision, outputs=2), bundle)
    folder = ROOT / "examples" / "old_onnxruntime"
    done = make(folder, "-o", "requirements.txt", f"BUNDLE={bundle}")
    assert done.returncode == 0, done.stderr
    assert "passed on onnxruntime 1.16." in done.stderr
    found = np.loadtxt(io.StringIO(done.stdout), delimiter=",")

    model = podstep.load(bundle)
    parameters, inputs = (
        [(v.minimum + v.maximum) / 2 for v in group] for group in (model.parameters, model.inputs)
    )
    rows = np.tile(inputs, (len(found), 1))
    for first in model.inputs[:1]:
        rows[:, 0] = np.linspace(first.minimum, first.maximum, len(found))
    ramped = any(u.interpolation == "linear" for u in model.inputs)
    given = (rows if ramped else rows[:-1]) if model.inputs else None
    expected = model.rollout(parameters or None, inputs=given)
    assert_allclose(found[:, 0], expected.times)
    assert_allclose(found[:, 1:], expected.outputs, rtol=1e-5 if precision == "float32" else 1e-12)
