import importlib

import numpy as np
import pytest
from scipy.integrate import trapezoid

from podstep import PodstepError
from podstep_builder.problems import (
    EXAMPLES,
    cold_plate,
    example_study,
    plate,
    thermal_block,
    write_example,
)
from podstep_builder.runs.source import solver_cases, study_source
from podstep_builder.study import load_study

# From separate solvers: parameters, then the L2 norm and the extreme value at the final time.
REFERENCES = {
    "advection1d": ((-1, 0.5), 7.6705, 7.8382),
    "advection2d": ((0.5,), 0.26188, 0.29106),
    "nonaffine": ((-0.05, -0.05), 0.013954, -0.027187),
    "burgers": ((1, 0.01), 0.36458, 0.62081),
    "porous": ((0.03, 2), 0.29855, 0.42081),
}


@pytest.mark.parametrize("name", REFERENCES)
def test_final_state_matches_the_reference(name):
    parameters, norm, extreme = REFERENCES[name]
    run = solver_cases(example_study(name), [parameters], "test")[0].load()
    u = run.snapshots[-1]
    assert np.sqrt(u @ run.layout.weights[0] @ u) == pytest.approx(norm, rel=1e-3)
    assert u[np.abs(u).argmax()] == pytest.approx(extreme, rel=1e-3)


def test_plate_matches_the_reference_in_its_rise_above_ambient():
    powers = np.tile([30, 10], (200, 1))
    run = solver_cases(example_study("plate"), [(30, 20)], "test", inputs=[powers])[0].load()
    rise = run.snapshots[-1] - 293.15
    np.testing.assert_array_equal(run.times, 2.0 * np.arange(201))
    assert rise.max() == pytest.approx(489.1 - 293.15, rel=1e-2)
    assert rise.min() == pytest.approx(318.7 - 293.15, rel=1e-2)


def test_plate_loses_in_the_steady_state_what_its_heaters_give():
    step = plate.stepper({"conductivity": 30, "film": 20}, 5.0, elements=16)
    temperature = np.full(17 * 17, 293.15)
    for _ in range(400):
        temperature = step(temperature, np.array([0.0, 40.0]))
    loss = 2 * 20 * (temperature - 293.15) + 1.6 * 5.6704e-8 * (temperature**4 - 293.15**4)
    assert (plate.mass(16) @ loss).sum() == pytest.approx(40, rel=3e-3)


def test_the_cold_plates_water_carries_off_what_the_heaters_give():
    inputs, times = np.tile([70.0, 30.0, 0.5], (60, 1)), 5.0 * np.arange(60)
    *_, fields = cold_plate.solve({"conductivity": 170}, inputs, times, elements=16)
    x, y = cold_plate.mesh(16).p
    rise = trapezoid(fields["water"][x == 0.1] - 293.15, y[x == 0.1]) / 0.05
    assert 4180 * 0.5 / 60 * rise == pytest.approx(100, rel=2e-3)


def test_the_thermal_blocks_layers_resist_in_series():
    parameters = {f"k{i + 1}": (0.5, 1, 2)[i // 3] for i in range(9)}
    *_, u = thermal_block.solve(parameters, np.ones((40, 1)), np.arange(40.0), elements=6)
    np.testing.assert_allclose(u[thermal_block.mesh(6).p[1] == 0], (2 + 1 + 0.5) / 3)


# Parameters, final time, coarsest elements and steps, and the order in time.
REFINEMENTS = {
    "advection1d": ({"speed": -1, "diffusion": 0.5}, 0.3, 20, 40, 2),
    "advection2d": ({"angle": 0.5}, 0.1, 8, 20, 1),
    "nonaffine": ({"mu1": -0.3, "mu2": -0.2}, 0.4, 8, 20, 1),
    "burgers": ({"a": 1, "nu": 0.05}, 0.3, 32, 40, 2),
    "porous": ({"a": 0.03, "m": 2.5}, 0.3, 64, 20, 2),
    "plate": ({"conductivity": 30, "film": 20}, 40, 10, 20, 2),
    "cold_plate": ({"conductivity": 170}, 4, 16, 10, 2),
    "thermal_block": ({f"k{i}": 1 + (i - 1) // 3 for i in range(1, 10)}, 0.2, 6, 10, 2),
}
INPUTS = {"plate": [40.0, 20.0], "cold_plate": [80.0, 40.0, 0.3], "thermal_block": [1.0]}


def final_state(name, elements, steps):
    problem = importlib.import_module(f"podstep_builder.problems.{name}")
    parameters, end, *_ = REFINEMENTS[name]
    inputs = {"inputs": np.tile(INPUTS[name], (steps + 1, 1))} if name in INPUTS else {}
    times = np.linspace(0, end, steps + 1)
    *_, u = problem.solve(parameters, times=times, elements=elements, **inputs)
    u = u["plate"] if isinstance(u, dict) else u
    return u.reshape([elements + 1] * problem.mesh(elements).dim())


def observed_order(coarse, middle, fine):
    return np.log2(np.linalg.norm(coarse - middle) / np.linalg.norm(middle - fine))


@pytest.mark.parametrize("name", EXAMPLES)
def test_converges_at_second_order_in_space(name):
    _, _, elements, steps, _ = REFINEMENTS[name]
    states = [(k, final_state(name, k * elements, steps)) for k in (1, 2, 4)]
    on_coarse_nodes = [u[(slice(None, None, k),) * u.ndim] for k, u in states]
    assert observed_order(*on_coarse_nodes) == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize("name", EXAMPLES)
def test_converges_at_the_order_of_its_time_step(name):
    _, _, elements, steps, order = REFINEMENTS[name]
    states = [final_state(name, elements, k * steps) for k in (1, 2, 4)]
    assert observed_order(*states) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize(
    ("name", "runs", "steps"),
    list(
        zip(
            EXAMPLES,
            (81, 50, 100, 81, 81, 40, 32, 100),
            (100, 50, 20, 100, 100, 200, 150, 80),
            strict=True,
        )
    ),
)
def test_training_set_has_its_published_size(name, runs, steps):
    study = example_study(name)
    assert [case.role for case in study_source(study).cases].count("train") == runs
    assert study.time.saved_steps == steps


def test_a_written_example_gives_the_same_runs_and_is_never_overwritten(tmp_path):
    study_file, solver_file = write_example("porous", tmp_path / "new")
    keys = [case.key() for case in study_source(load_study(study_file)).cases]
    assert keys == [case.key() for case in study_source(example_study("porous")).cases]

    solver_file.write_text("# my edits")
    with pytest.raises(PodstepError, match=r"porous\.py exists"):
        write_example("porous", tmp_path / "new")
    assert solver_file.read_text() == "# my edits"


def test_a_tutorial_is_written_with_its_subfolders(tmp_path):
    written = write_example("flow", tmp_path)
    assert {tmp_path / "run.sh", tmp_path / "0" / "U"} < {*written}
    assert "{{ viscosity }}" in (tmp_path / "constant" / "transportProperties").read_text()


def test_a_misspelt_example_gets_a_suggestion():
    with pytest.raises(PodstepError, match="Did you mean `plate`"):
        example_study("plat")
