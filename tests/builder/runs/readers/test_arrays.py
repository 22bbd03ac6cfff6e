import itertools
import pickle

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from data_files import counted, field_of, names_of, refusal, run_in, runs_in
from podstep import PodstepError
from podstep_builder.runs.readers import describe, from_arrays, open_data
from podstep_builder.runs.readers.containers import numpy_files, stored
from podstep_builder.runs.readers.formats.known import format_of
from podstep_builder.study.data import DataOptions

RUNS = counted(4, 20, 30)
TIMES = 2 + 0.5 * np.arange(20)
WAVE = np.sin(np.linspace(0, 3, 50) + np.linspace(0, 2, 40)[:, None])


def save_hdf5(path, arrays, matlab=False):
    with h5py.File(path, "w", userblock_size=512 * matlab) as file:
        for name, values in arrays.items():
            file[name] = np.atleast_2d(values).T if matlab else values
            if matlab:
                file[name].attrs["MATLAB_class"] = np.bytes_("double")


SAVERS = {
    "a.npz": lambda path, arrays: np.savez(path, **arrays),
    "z.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "a.h5": save_hdf5,
    "v5.mat": savemat,
    "v73.mat": lambda path, arrays: save_hdf5(path, arrays, matlab=True),
}


def saved(folder, name="a.npz", **arrays):
    SAVERS[name](folder / name, arrays)
    return folder / name


def stack(runs):
    return np.array([run.snapshots for run in runs])


@pytest.mark.parametrize("name", SAVERS)
def test_the_native_arrays_are_read_from_every_container(tmp_path, name):
    extras = {"parameters": counted(4, 2), "inputs": counted(4, 19, 1), "weights": counted(30)}
    path = saved(tmp_path, name, snapshots=RUNS, times=TIMES, points=counted(30, 2), **extras)
    runs = runs_in(path)
    np.testing.assert_array_equal(stack(runs), RUNS)
    run = runs[2]
    np.testing.assert_array_equal(run.times, TIMES)
    np.testing.assert_array_equal(run.parameters, extras["parameters"][2])
    np.testing.assert_array_equal(run.inputs[:-1], extras["inputs"][2])
    np.testing.assert_array_equal(run.layout.weights[0].diagonal(), extras["weights"])
    np.testing.assert_array_equal(run.layout.mesh.points, counted(30, 2))
    assert (run.layout.weights_origin, run.notes) == ("given weights", ())


@pytest.mark.parametrize("name", ["a.npz", "z.npz", "a.h5", "v73.mat"])
@pytest.mark.parametrize("order", ["C", "F"])
def test_any_order_of_axes_is_read_in_slabs(tmp_path, monkeypatch, name, order):
    monkeypatch.setattr(stored, "SLAB_BYTES", 2000)
    monkeypatch.setattr(numpy_files, "WHOLE_BYTES", 0)
    for index, axes in enumerate(itertools.permutations(range(3))):
        (folder := tmp_path / str(index)).mkdir()
        values = np.array(RUNS.transpose(axes), order=order)
        path = saved(folder, name, snapshots=values, t=TIMES, parameters=counted(4))
        cases = open_data(path).cases
        for run in (2, 3, 0):
            np.testing.assert_array_equal(cases[run].load().snapshots, RUNS[run])


def test_exchanged_axes_are_recognised_and_noted(tmp_path):
    runs = runs_in(saved(tmp_path, snapshots=RUNS.transpose(0, 2, 1), times=TIMES))
    np.testing.assert_array_equal(stack(runs), RUNS)
    assert "(runs, nodes, times)" in runs[0].notes[0]


@pytest.mark.parametrize("mark", [b"\n% u @ t=1\n", b'\nVARIABLES = "x"\nZONE I=2\n'])
def test_numbers_that_spell_the_mark_of_a_text_format_are_still_numbers(tmp_path, mark):
    values = RUNS.astype(float)
    values[0, 0, :4] = np.frombuffer(mark.ljust(32, b"?"))
    assert len(open_data(saved(tmp_path, snapshots=values, times=TIMES)).cases) == len(RUNS)


def test_times_that_fit_no_axis_are_refused(tmp_path):
    message = refusal(saved(tmp_path, snapshots=RUNS, times=TIMES[1:]))
    assert "(4, 20, 30), but there are 19 times" in message


def test_the_axis_of_time_is_the_smooth_one_when_the_nodes_are_in_no_order(tmp_path):
    shuffled = WAVE[:, np.random.default_rng(0).permutation(50)]
    for index, values in enumerate((shuffled, shuffled.T)):
        np.save(tmp_path / f"{index}.npy", values)
        np.testing.assert_array_equal(run_in(tmp_path / f"{index}.npy").snapshots, shuffled)


def test_a_matrix_that_could_be_either_way_needs_the_option(tmp_path):
    path = saved(tmp_path, "v5.mat", u=WAVE.T)
    assert '`axes = "nodes, times"`' in refusal(path)
    np.testing.assert_array_equal(run_in(path, axes="nodes, times").snapshots, WAVE)


def test_stacked_fields_are_found_and_can_be_named_or_kept_whole(tmp_path):
    blocks = [100 + WAVE, 1e5 + 1e4 * WAVE, 0.05 + 0.001 * WAVE]
    np.save(path := tmp_path / "a.npy", np.hstack(blocks).T)
    run = run_in(path)
    assert names_of(run) == ["u1", "u2", "u3"]
    np.testing.assert_array_equal(run.snapshots, np.hstack(blocks))
    named = run_in(path, stack={"v": 50, "p": 50, "rho": 50}, fields=["rho", "v"])
    np.testing.assert_array_equal(named.snapshots, np.hstack([blocks[2], blocks[0]]))
    assert names_of(run_in(path, stack=1)) == ["u"]
    assert "does not divide" in refusal(path, stack=4)


@pytest.mark.parametrize(
    "profile",
    [lambda x: np.exp(-40 * x), lambda x: np.exp(-200 * (x - 0.5) ** 2), lambda x: 1.0 * (x < 0.5)],
)
def test_a_decay_a_bump_or_a_front_is_one_field(profile):
    snapshots = np.outer(counted(10), profile(np.linspace(0, 1, 240)))
    assert names_of(from_arrays(snapshots).cases[0].load()) == ["u"]


def test_named_arrays_on_a_grid_are_fields_and_can_be_chosen(tmp_path):
    x, y = np.array([0.0, 1, 2, 3]), np.array([0.0, 10, 20, 30, 40])
    height = (x + y[:, None])[:, :, None] * TIMES
    path = saved(tmp_path, "v5.mat", x=x, y=y, t=TIMES, height=height, T=-height, nu=0.1)
    run = run_in(path)
    assert sorted(names_of(run)) == ["T", "height"]
    np.testing.assert_array_equal(field_of(run, "height")[0], 2 * run.layout.mesh.points.sum(1))
    assert names_of(run_in(path, fields=["Height"])) == ["height"]
    assert "Did you mean `height`?" in refusal(path, fields=["hieght"])


def test_a_vector_keeps_its_components_together(tmp_path):
    run = run_in(saved(tmp_path, velocity=counted(20, 7, 2), time=TIMES))
    assert (run.layout.fields[0].nodes, run.layout.fields[0].components) == (7, 2)
    np.testing.assert_array_equal(run.snapshots, counted(20, 14))


def test_matlab_structs_and_cells_are_opened(tmp_path):
    names = np.array(["k [W]", "h"], dtype=object)
    runs = np.empty(2, dtype=[("t", object), ("y", object), ("parameters", object)])
    runs[0], runs[1] = (TIMES, RUNS[0], [1, 2]), (TIMES[:9], RUNS[1, :9], [3, 4])
    source = open_data(saved(tmp_path, "v5.mat", sol=runs, parameter_names=names))
    assert [(p.name, p.unit) for p in source.parameters] == [("k", "W"), ("h", "")]
    run = source.cases[1].load()
    assert run.parameters.tolist() == [3, 4]
    np.testing.assert_array_equal(run.snapshots, RUNS[1, :9])


def test_names_in_a_cell_of_matlab_7_3_are_read(tmp_path):
    path = saved(tmp_path, "v73.mat", snapshots=RUNS, parameters=counted(4, 2))
    with h5py.File(path, "a") as file:
        for name in ("k", "film"):
            file[f"#refs#/{name}"] = np.array([[ord(letter)] for letter in name], np.uint16)
            file[f"#refs#/{name}"].attrs["MATLAB_class"] = np.bytes_("char")
        file["parameter_names"] = np.array(
            [[file[f"#refs#/{n}"].ref] for n in ("k", "film")], h5py.ref_dtype
        )
    assert [parameter.name for parameter in open_data(path).parameters] == ["k", "film"]


def test_hdf5_groups_are_runs_with_their_attributes_as_parameters(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        for index, number in enumerate((1, 2, 10)):
            file[f"run_{number}/T"], file[f"run_{number}/time"] = RUNS[index], TIMES
            file[f"run_{number}"].attrs.update({"k": 5.0 * number, "version": 3})
            file[f"run_{number}/T"].attrs["units"] = "K"
    runs = runs_in(path)
    np.testing.assert_array_equal(stack(runs), RUNS[:3])
    assert [run.parameters.tolist() for run in runs] == [[5], [10], [50]]
    assert runs[0].layout.fields[0].unit == "K"


@pytest.mark.parametrize("name", ["T/{time}", "T/{underscored}", "T_{time}", "step_{step}/T"])
def test_hdf5_arrays_of_one_time_each_are_ordered_by_value(tmp_path, name):
    times = ["0", "1e-05", "0.5", "2", "10"]
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["mesh/coordinates"] = counted(30, 3)
        for step, time in enumerate(times):
            names = {"time": time, "underscored": time.replace(".", "_"), "step": 5 * step}
            file[name.format(**names)] = RUNS[0, step]
            if "step" in name:
                file[f"step_{5 * step}"].attrs["time"] = float(time)
    run = run_in(path)
    assert run.times.tolist() == list(map(float, times))
    np.testing.assert_array_equal(field_of(run, "T"), RUNS[0, :5])


@pytest.mark.parametrize("rows", [20, 19])
@pytest.mark.parametrize("shape", [(-1,), (-1, 1), (1, -1), (1, -1, 1)])
def test_one_input_in_any_shape_gives_the_same_run(rows, shape):
    source = from_arrays(RUNS[0], inputs=counted(rows).reshape(shape))
    assert source.cases[0].load().inputs.ravel().tolist() == [*counted(19), counted(rows)[-1]]


def test_a_linear_input_needs_its_last_sample():
    linear = DataOptions(interpolation="linear")
    run = from_arrays(RUNS[0], inputs=counted(20), options=linear).cases[0].load()
    np.testing.assert_array_equal(run.inputs, counted(20, 1))
    with pytest.raises(PodstepError, match="19 rows of inputs for 20 times"):
        from_arrays(RUNS[0], inputs=counted(19), options=linear).cases[0].load()


def test_arrays_in_memory_may_be_mappings_and_differ_in_length():
    lengths = (20, 12)
    source = from_arrays(
        {"dp/dx": [RUNS[0], RUNS[1, :12]], "x": [RUNS[2], RUNS[3, :12]]},
        times=[TIMES[:n] for n in lengths],
        parameters={"k": [1, 2], "h": [3, 4]},
        inputs={"q": [counted(n) for n in lengths]},
    )
    run = pickle.loads(pickle.dumps(source.cases[1])).load()
    np.testing.assert_array_equal(run.snapshots, np.hstack([RUNS[1, :12], RUNS[3, :12]]))
    assert (names_of(run), run.parameters.tolist()) == (["dp/dx", "x"], [2, 4])
    assert describe(source)["parameters"][1] == {
        "name": "h",
        "unit": "",
        "minimum": 3,
        "maximum": 4,
    }


def test_a_loaded_file_may_be_handed_over_whole(tmp_path):
    with np.load(saved(tmp_path, snapshots=RUNS, times=TIMES, weights=counted(30))) as arrays:
        run = from_arrays(arrays).cases[1].load()
    assert (run.times[0], run.layout.weights_origin) == (2, "given weights")
    np.testing.assert_array_equal(run.snapshots, RUNS[1])


def test_a_case_pickles_without_the_other_runs(tmp_path):
    case = open_data(saved(tmp_path, snapshots=RUNS)).cases[3]
    assert len(pickle.dumps(case)) < 1500
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(case)).load().snapshots, RUNS[3])
    assert len(pickle.dumps(from_arrays(RUNS).cases[0])) < RUNS.nbytes / 2


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"parameters": counted(3, 2)}, r"`parameters` has shape (3, 2)"),
        ({"parameters": counted(4, 2), "parameter_names": ["a", "a"]}, "a name of its own"),
        ({"inputs": counted(4, 7, 1)}, "`inputs` has shape (4, 7, 1)"),
        ({"weights": counted(30) - 1}, "`weights` is 0 at node 0"),
        ({"weights": counted(7)}, "7 rows"),
        ({"points": counted(7, 2)}, "`points` has shape (7, 2)"),
        ({"points": counted(15, 2)}, "`stack = 2`"),
        ({"snapshots": RUNS * 1j}, "Run a.npz (1), time 2: field `u` is complex"),
    ],
)
def test_arrays_that_do_not_fit_the_snapshots_are_refused(tmp_path, arrays, message):
    assert message in refusal(saved(tmp_path, **{"snapshots": RUNS, "times": TIMES} | arrays))


def test_a_pickle_is_never_loaded(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    trap = np.array([Trap(), Trap()])
    np.save(tmp_path / "a.npy", trap)
    assert "pickled" in refusal(tmp_path / "a.npy")
    assert "pickled" in refusal(saved(tmp_path, snapshots=trap))
    assert "pickled" in refusal(
        saved(tmp_path, "z.npz", snapshots=RUNS, parameters=counted(4, 2), parameter_names=trap)
    )
    assert not (tmp_path / "ran").exists()


def test_a_flipped_bit_in_an_array_that_is_read_in_parts_is_found(tmp_path, monkeypatch):
    monkeypatch.setattr(numpy_files, "WHOLE_BYTES", 0)
    path = saved(tmp_path, snapshots=RUNS)
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    assert "Bad CRC" in refusal(path)


def test_a_value_for_each_run_is_a_parameter_and_no_array_is_ignored_in_silence(tmp_path):
    beside = {"k": [1, 2, 3, 5], "seed": [4, 3, 2, 1], "power": np.ones(20)}
    runs = runs_in(saved(tmp_path, snapshots=RUNS, times=TIMES, **beside))
    assert [run.parameters.tolist() for run in runs] == [[1], [2], [3], [5]]
    assert "not read: `seed`, `power`" in runs[0].notes[-1]


def test_a_parameter_and_an_input_cannot_share_a_name():
    with pytest.raises(PodstepError, match="both a parameter and an input `q`"):
        from_arrays(RUNS, parameters={"q": counted(4)}, inputs={"q": counted(4, 20)})


@pytest.mark.parametrize("shape", [(19,), (19, 1), (1, 19)])
def test_one_signal_may_serve_all_runs(shape):
    source = from_arrays(RUNS, inputs=np.arange(19.0).reshape(shape))
    assert [case.load().inputs[-3:, 0].tolist() for case in source.cases] == [[17, 18, 18]] * 4


def test_groups_without_numbers_are_runs_if_parameters_tell_them_apart(tmp_path):
    arrays = {"hot/u": RUNS[0], "hot/t": TIMES, "cold/u": RUNS[1], "cold/t": TIMES}
    assert names_of(run_in(saved(tmp_path, "a.h5", **arrays))) == ["cold/u", "hot/u"]
    runs = runs_in(saved(tmp_path, "a.npz", **arrays, **{"hot/k": 5, "cold/k": 7}))
    assert [run.parameters.tolist() for run in runs] == [[5], [7]]
    np.testing.assert_array_equal(stack(runs), RUNS[:2])


@pytest.mark.parametrize("text", [b"\n% Dimension: 1\n", b"\nVARIABLES = x\nZONE I=2\n", b"<Xdmf "])
def test_numbers_whose_bytes_spell_another_format_are_still_numbers(tmp_path, text):
    snapshots = np.frombuffer((text * 400)[:1600], np.float64).reshape(1, 10, 20)
    np.savez(tmp_path / "runs.npz", snapshots=snapshots)
    assert format_of(tmp_path / "runs.npz").name == "arrays"
