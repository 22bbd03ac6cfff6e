import json
import os
import pickle
import shutil
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import podstep
from podstep.bundle import open_bundle
from tampering import flipped, pack, unpack, with_manifest, with_member


@pytest.fixture(scope="module")
def members(written):
    return unpack(written("everything")[1])


@pytest.fixture
def refuses(tmp_path):
    def check(members, message):
        with pytest.raises(podstep.PodstepError, match=f"(?s)bad.podstep.*{message}"):
            podstep.load(pack(members, tmp_path / "bad.podstep"))

    return check


def replayed(path):
    return podstep.load(path).rollout([3, 4], [5, 6]).field()


@pytest.mark.parametrize("nodes", [30, 60_000])
def test_a_bundle_loads_unzipped_and_zipped_again(written, tmp_path, nodes):
    path = written(nodes=nodes)[1]
    shutil.unpack_archive(path, tmp_path / "outer" / "my model", "zip")
    (tmp_path / "outer" / "my model" / ".DS_Store").write_text("not listed")
    members = unpack(path)
    spaced = json.dumps(json.loads(members["manifest.json"]), indent=4, sort_keys=True)
    for variant in (
        tmp_path / "outer" / "my model",
        tmp_path / "outer",
        shutil.make_archive(tmp_path / "deflated", "zip", tmp_path / "outer"),
        pack({"__MACOSX/._manifest.json": b"", **members}, tmp_path / "unaligned.zip"),
        pack({f"top/{n}".replace("/", "\\"): c for n, c in members.items()}, tmp_path / "win.zip"),
        pack(members | {"manifest.json": spaced.encode("utf-8-sig")}, tmp_path / "saved.zip"),
    ):
        assert_array_equal(replayed(variant), replayed(path))


def test_what_is_no_bundle_is_named_as_such(written, tmp_path):
    (tmp_path / "text").write_text("version https://git-lfs.github.com/spec/v1")
    np.savez(tmp_path / "runs.npz", snapshots=np.zeros(3))
    for path, message in [
        (tmp_path / "absent", "No such file"),
        (tmp_path / "text", "not a zip archive"),
        (tmp_path / "runs.npz", "manifest.json is missing"),
        (tmp_path, "manifest.json is missing"),
        (written()[1].parent, r"Give .*model\.podstep"),
        (None, "not a NoneType"),
    ]:
        with pytest.raises(podstep.PodstepError, match=message):
            podstep.load(path)


def test_truncation_anywhere_is_named(written, tmp_path):
    content = written()[1].read_bytes()
    for size in [0, 2, *range(30, len(content), 997), len(content) - 1]:
        (tmp_path / "cut").write_bytes(content[:size])
        with pytest.raises(podstep.PodstepError, match="truncated"):
            podstep.load(tmp_path / "cut")


def test_each_member_is_missed_and_checked(members, refuses):
    for name, content in members.items():
        refuses({k: v for k, v in members.items() if k != name}, f"{name} is missing")
        if name != "manifest.json":
            refuses(members | {name: flipped(content, -1)}, f"{name} is damaged")


def test_a_member_that_is_not_listed_is_missed(members, refuses):
    optional = {"initial_noise.npy", "truncation.npy", "outputs/truncation.npy"}
    for name in members.keys() - {"manifest.json", *optional}:
        unlisted = with_manifest(members, lambda m, name=name: m["members"].pop(name))
        refuses(unlisted, f"{name} is missing")


@pytest.mark.parametrize("compression", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
def test_a_flipped_bit_is_refused_or_changes_nothing(members, tmp_path, compression):
    path = pack(members, tmp_path / "model.podstep", compression)
    content, expected, rng = path.read_bytes(), replayed(path), np.random.default_rng(0)
    refused = 0
    # The end of the file is the zip directory, where a flip is least likely to be in hashed data.
    for position in [*rng.integers(len(content), size=60), *range(-90, 0, 2)]:
        path.write_bytes(flipped(content, position, int(rng.integers(8))))
        try:
            assert_array_equal(replayed(path), expected)
        except podstep.PodstepError:
            refused += 1
    assert refused > 50


def test_a_changed_digit_in_the_manifest_is_noticed(members, refuses):
    edited = members["manifest.json"].replace(b'"dt": 0.5', b'"dt": 0.7')
    refuses(members | {"manifest.json": edited}, "does not match its checksum")


def test_a_large_basis_is_verified_on_first_use(written, tmp_path):
    members = unpack(written(nodes=60_000)[1])
    path = pack(members | {"basis.npy": flipped(members["basis.npy"], -9)}, tmp_path / "bad.zip")
    model = podstep.load(path)
    run = model.rollout([3, 4], [5, 6])
    assert run.outputs["y0"].shape == (51,)
    for use in (run.field, model.self_test, lambda: pickle.dumps(model), run.field):
        with pytest.raises(podstep.PodstepError, match=r"basis\.npy is damaged"):
            use()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: m.update(format_version=3, dt="changed"), "version 3.*newer.*Upgrade"),
        (lambda m: m.update(rank=4), r"basis.npy disagrees.*\(30, 5\).*\(30, 4\)"),
        (lambda m: m.update(precision="float64"), "basis.npy disagrees"),
        (lambda m: m.update(state_size=9), "disagrees"),
        (lambda m: m["parameters"].pop(), "parameter_centre.npy disagrees"),
        (lambda m: m["outputs"].pop(), "matrix.npy disagrees"),
        (lambda m: m["fields"][0].update(stop=31), "basis.npy disagrees"),
        (lambda m: m["fields"][0].update(components=0), "field 'temperature'"),
        (lambda m: m["inputs"][1].update(interpolation="hold"), "ramped.npy disagrees"),
        (lambda m: m["inputs"][1].update(name="u0"), "two inputs the same name"),
        (lambda m: m["inputs"][1].update(minimum=50), "minimum above"),
        (lambda m: m.update(dt=0), "`dt`"),
        (lambda m: m.update(dt=float("nan")), "invalid `dt`"),
        (lambda m: m.pop("dt"), "lacks the entry `dt`"),
        (lambda m: m.update(rank=10**9, state_size=10**9), "rank.*limit"),
    ],
)
def test_a_wrong_manifest_is_named(members, refuses, change, message):
    refuses(with_manifest(members, change), message)


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=3), inner, max_size=2)
    ),
    max_leaves=3,
)


@settings(max_examples=100, deadline=None, derandomize=True)
@given(data=st.data(), value=JSON)
def test_no_value_in_the_manifest_raises_anything_else(members, tmp_path_factory, data, value):
    def change(holder):
        key = data.draw(st.sampled_from(list(holder) if isinstance(holder, dict) else [0]))
        if holder[key] and isinstance(holder[key], dict | list) and data.draw(st.booleans()):
            change(holder[key])
        else:
            holder[key] = value

    path = pack(with_manifest(members, change), tmp_path_factory.getbasetemp() / "fuzzed.zip")
    try:
        assert open_bundle(path).surrogate.stepper.rank == 5
    except podstep.PodstepError as error:
        assert "fuzzed.zip" in str(error)


@settings(max_examples=150, deadline=None, derandomize=True)
@given(data=st.data(), value=JSON | st.integers(-2, 60))
def test_no_value_in_the_program_raises_anything_else(members, tmp_path_factory, data, value):
    holder = program = json.loads(members["stepper/program.json"])
    while True:
        key = data.draw(
            st.sampled_from(list(holder if isinstance(holder, dict) else range(len(holder))))
        )
        if not (
            holder[key] and isinstance(holder[key], dict | list) and data.draw(st.integers(0, 7))
        ):
            break
        holder = holder[key]
    holder[key] = value
    forged = with_member(members, "stepper/program.json", json.dumps(program).encode())
    try:
        assert podstep.load(pack(forged, tmp_path_factory.getbasetemp() / "forged.zip")).rank == 5
    except podstep.PodstepError as error:
        assert "forged.zip" in str(error)


def test_a_program_that_would_fill_the_memory_is_refused(members, refuses):
    program = json.loads(members["stepper/program.json"])
    operations = program["operations"]
    for last in range(len(operations) - 1, len(operations) + 3):
        operations.append({"operation": "MatMul", "operands": [last, last], "inner": 1})
    program["results"]["vast"] = last + 1
    refuses(with_member(members, "stepper/program.json", json.dumps(program).encode()), "limit")


class Trap:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_a_pickle_is_never_run(members, refuses, tmp_path):
    trap = Trap(tmp_path / "sprung")
    for content in (np.array([trap]), pickle.dumps(trap)):
        refuses(with_member(members, "basis.npy", content), "basis.npy holds pickled")
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("reference", np.full(30, np.nan), "not finite"),
        ("reference", np.zeros(30, complex), "not a plain array"),
        ("reference", np.zeros(31), "disagrees"),
        ("mesh/connectivity", np.full(58, 30), "outside the limits"),
        ("mesh/offsets", np.arange(30), "does not rise"),
    ],
)
def test_a_wrong_array_is_named(members, refuses, name, content, message):
    refuses(with_member(members, f"{name}.npy", content), f"{name}.npy.*{message}")


@pytest.mark.parametrize(
    ("name", "content"),
    [("stepper/input_gain", np.ones(2)), ("outputs/offset", np.zeros(3))],
)
def test_arrays_that_were_swapped_fail_the_self_test(members, refuses, name, content):
    refuses(with_member(members, f"{name}.npy", content), "fails its self-test")


@pytest.mark.parametrize("name", ["../x.npy", "/x.npy", "a/../../x", "..\\x", "C:\\x", "\\\\a\\b"])
def test_a_path_that_leaves_the_archive_is_refused(members, refuses, name):
    refuses(members | {name: b""}, "leaves the archive")
    listed = with_member(members, name, b"")
    refuses(members | {"manifest.json": listed["manifest.json"]}, "leaves the archive")


def test_a_name_that_occurs_twice_is_refused(members, refuses):
    refuses(members | {"./basis.npy": b""}, "'basis.npy' twice")


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="this system has no pipes among its files")
def test_a_folder_may_hold_no_pipe_and_no_link_to_the_outside(written, tmp_path):
    shutil.unpack_archive(written()[1], tmp_path / "model", "zip")
    basis = tmp_path / "model" / "basis.npy"
    basis.symlink_to(basis.rename(tmp_path / "outside.npy"))
    with pytest.raises(podstep.PodstepError, match="link that leaves"):
        podstep.load(tmp_path / "model")
    basis.unlink()
    os.mkfifo(basis)
    with pytest.raises(podstep.PodstepError, match="not a regular file"):
        podstep.load(tmp_path / "model")
