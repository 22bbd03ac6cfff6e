import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest

from podstep import PodstepError
from podstep_builder.runs.run import RunFailedError
from studies import DECAY, DECAY_SOLVER, one_case, with_solver_keys, write_study

EXACT = np.exp(-0.25 * np.arange(5))[:, None] * [1, 2, 3]


def solver(*lines):
    head = "import numpy as np\ndef solve(parameters, times):\n"
    body = ("u = np.exp(-parameters['rate'] * times)[:, None] * [1, 2, 3]", *lines)
    return head + "".join(f"    {line}\n" for line in body)


@pytest.mark.parametrize(
    "lines",
    [
        ["return u"],
        ["return u.T"],
        ["return u.tolist()"],
        ["return {'times': times, 'u': u}"],
        ["return {'a': u[:, :2], 'b': u[:, 2]}"],
        ["return [{'a': row[:2], 'b': row[2]} for row in u]"],
        ["buffer = np.empty(3)", "for buffer[:] in u:", "    yield buffer"],
    ],
)
def test_every_way_to_give_snapshots_gives_the_same_run(tmp_path, lines):
    text = DECAY.replace("steps = 4", "steps = 4\nsave_every = 2")
    run = one_case(write_study(tmp_path, text, solver(*lines))).load()
    np.testing.assert_array_equal(run.snapshots, EXACT[::2])
    np.testing.assert_array_equal(run.times, [0, 0.5, 1])


@pytest.mark.parametrize(
    ("line", "fault", "message"),
    [
        ("1 / 0", RunFailedError, "solver.py, line 4: ZeroDivisionError"),
        ("raise SystemExit(1)", RunFailedError, "at rate = 1: "),
        ("u[2, 1] = np.nan; return u", RunFailedError, "time 0.5: field `u` is NaN at node 1"),
        ("yield from u[:2]", RunFailedError, "gave 2 snapshots"),
        ("yield from u[1:]", PodstepError, "first must be the initial state"),
        ("while True: yield u[0]", PodstepError, "more than 5 snapshots"),
        ("pass", PodstepError, "returns nothing"),
        ("return times, u", PodstepError, "Return the snapshots alone"),
        ("yield from zip(times, u)", PodstepError, "yields tuples"),
        ("return dict(t=times, y=u.T, success=True)", PodstepError, "Return its `y` alone"),
        ("return u * 1j", PodstepError, "complex"),
        ("return [np.ones(k + 1) for k in range(5)]", PodstepError, "at time 0.25 has the shapes"),
        ("return (", PodstepError, "SyntaxError"),
    ],
)
def test_a_bad_run_is_left_out_and_bad_code_stops_the_build(tmp_path, line, fault, message):
    with pytest.raises(fault, match=re.escape(message)):
        one_case(write_study(tmp_path, solver=solver(line))).load()


@pytest.mark.parametrize(
    ("text", "code", "message"),
    [
        (DECAY, DECAY_SOLVER.replace("(parameters,", "(params,"), "Did you mean `parameters`"),
        (DECAY, DECAY_SOLVER.replace("(parameters,", "(rate,"), 'read `parameters["rate"]`'),
        (DECAY, DECAY_SOLVER.replace("solve", "solver"), "Did you mean `solver`"),
        (DECAY + "[inputs.power]\nrange = [0, 1]", DECAY_SOLVER, "the study gives `inputs`"),
        (with_solver_keys("options = {n = 3}"), DECAY_SOLVER, "the study gives `n`"),
        (with_solver_keys("files = 'lost.msh'"), DECAY_SOLVER, "lost.msh"),
        (DECAY.replace("solver.py", "other.py"), DECAY_SOLVER, "no file"),
    ],
)
def test_a_study_that_does_not_fit_its_solver_says_how(tmp_path, text, code, message):
    with pytest.raises(PodstepError, match=re.escape(message)):
        one_case(write_study(tmp_path, text, code)).load()


def test_prints_stay_off_standard_output(tmp_path, capfd):
    code = solver("import os", "print('python')", "os.write(1, b'fortran')", "return u")
    one_case(write_study(tmp_path, solver=code)).load()
    print("result")
    out, err = capfd.readouterr()
    assert out == "result\n"
    assert "python" in err and "fortran" in err


def test_an_edit_to_an_imported_module_changes_the_key_and_the_result(tmp_path):
    code = solver("from material import factor", "return factor * u")
    modules = {"material": "from constants import factor", "unrelated": ""}
    keys = set()
    for folder, factor in ((tmp_path, 2), (tmp_path, 3), (tmp_path / "other", 4)):
        study = write_study(folder, solver=code, constants=f"factor = {factor}", **modules)
        np.testing.assert_array_equal(one_case(study).load().snapshots, factor * EXACT)
        keys.add(one_case(study).key())
    (folder / "unrelated.py").write_text("# edited")
    assert len(keys) == 3 and one_case(study).key() in keys


def test_a_solver_in_a_package_imports_its_neighbours(tmp_path):
    code = solver("from .constants import factor", "return factor * u")
    for factor in (2, 3):
        write_study(tmp_path / "model", solver=code, __init__="", constants=f"factor = {factor}")
        study = write_study(tmp_path, DECAY.replace("solver.py", "model.solver"))
        np.testing.assert_array_equal(one_case(study).load().snapshots, factor * EXACT)


def test_an_edit_during_the_build_is_not_cached_under_the_old_key(tmp_path):
    (tmp_path / "table.txt").write_text("1")
    study = write_study(tmp_path, with_solver_keys("files = ['table.txt']"))
    case = one_case(study)
    (tmp_path / "table.txt").write_text("2")
    assert one_case(study).key() != case.key()
    with pytest.raises(PodstepError, match="changed during the build"):
        case.load()


def test_a_file_that_the_key_would_miss_is_named(tmp_path):
    write_study(tmp_path / "library", distant_laws="")
    code = solver(
        "import pathlib, sys",
        "here = pathlib.Path(__file__).parent",
        "sys.path.append(str(here / '../library')); import distant_laws; sys.path.pop()",
        "(here / 'scratch').write_text('own'), (here / 'scratch').read_text()",
        "return u * np.loadtxt(here / 'decay.toml', usecols=2, skiprows=4, max_rows=1)",
    )
    notes = one_case(write_study(tmp_path / "model", solver=code)).load().notes
    assert len(notes) == 2 and "distant_laws.py" in notes[0] and "decay.toml" in notes[1]
    text = with_solver_keys("files = ['../library', 'decay.toml']").replace("\n\n", "\n", 1)
    assert not one_case(write_study(tmp_path / "model", text, code)).load().notes


def test_fields_find_their_place_on_the_mesh(tmp_path):
    code = """
        import numpy as np, skfem
        def mesh(n):
            return skfem.MeshTri().refined(n)
        def solve(parameters, times, n):
            for t in times:
                yield {"heat": np.full(9, t), "flow": np.ones((9, 2)), "stress": np.ones(8)}
    """
    text = with_solver_keys("mesh = 'solver.py:mesh'\noptions = {n = 1}")
    study = write_study(tmp_path, text + "[fields.heat]\nunit = 'K'", code)
    layout = one_case(study).load().layout
    assert [(f.name, f.unit, f.components, f.location) for f in layout.fields] == [
        ("heat", "K", 1, "point"),
        ("flow", "", 2, "point"),
        ("stress", "", 1, "cell"),
    ]
    assert layout.weights[0].sum() == pytest.approx(1)
    assert one_case(study, fields=["stress"]).load().snapshots.shape == (5, 8)


def test_a_case_is_solved_in_a_spawned_worker(tmp_path):
    case = one_case(write_study(tmp_path))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        np.testing.assert_array_equal(executor.submit(case.load).result().snapshots, EXACT)
