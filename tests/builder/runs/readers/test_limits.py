import zipfile

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from data_files import (
    counted,
    in_new_process,
    refusal,
    runs_in,
    temporal,
    write_exodus,
    write_pvd,
    write_vtu,
    write_xdmf,
    written,
    xdmf_item,
    xdmf_mesh,
)
from podstep import PodstepError

T = counted(3, 6)


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    np.savez(folder / "a.npz", snapshots=T, times=[0, 1, 2])
    np.save(folder / "a.npy", T)
    savemat(folder / "a.mat", {"u": T, "t": [0, 1, 2]})
    with h5py.File(folder / "a.h5", "w") as file:
        file.update({"u": T, "t": [0, 1, 2]})
    write_exodus(folder / "a.e", [0, 1, 2], {"T": T})
    attributes = (f'<Attribute Name="T">{xdmf_item(row)}</Attribute>' for row in T)
    write_xdmf(folder / "a.xdmf", temporal(f"<Grid>{xdmf_mesh()}{a}</Grid>" for a in attributes))
    written(folder / "a.txt", "% Nodes: 2\n% X T (K) @ t=0 T (K) @ t=1\n0 1 2\n1 3 4\n")
    written(folder / "a.csv", "time,x,u\n0,0,1\n0,1,2\n1,0,3\n1,1,4\n")
    written(folder / "runs.csv", "file,k\na.npz,1\na.npy,2\n")
    write_pvd(
        folder / "a.pvd", [(s, write_vtu(folder / f"{s}.vtu", {"T": T[s]}).name) for s in (0, 1)]
    )
    return folder


@pytest.mark.parametrize(
    "name",
    ["a.npz", "a.npy", "a.mat", "a.h5", "a.e", "a.xdmf", "a.txt", "a.csv", "runs.csv", "a.pvd"],
)
@settings(derandomize=True, deadline=None, max_examples=15, database=None)
@given(where=st.integers(0, 10**6), byte=st.none() | st.integers(0, 255))
def test_a_cut_or_changed_file_gives_sound_runs_or_a_refusal(samples, name, where, byte):
    raw = (samples / name).read_bytes()
    at = where * 7919 % len(raw)
    path = samples / f"changed_{where}_{byte}_{name}"
    path.write_bytes(raw[:at] + (b"" if byte is None else bytes([byte]) + raw[at + 1 :]))
    try:
        runs = runs_in(path)
    except PodstepError:
        return
    assert all(np.isfinite(run.snapshots).all() and (np.diff(run.times) > 0).all() for run in runs)
    if name == "a.npz" or (byte is None and name in ("a.npy", "a.e", "a.h5", "a.xdmf")):
        np.testing.assert_array_equal(runs[0].snapshots, T)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.npz", "", "is empty"),
        ("a.npz", "text", "cannot be read"),
        ("a.xyz", "x", "not in a format"),
    ],
)
def test_a_file_that_is_not_what_it_is_called(tmp_path, name, text, message):
    assert message in refusal(written(tmp_path / name, text))
    assert "does not exist" in refusal(tmp_path / "gone" / name)


def test_files_past_the_limits_are_refused_under_caps_on_memory_and_time(tmp_path):
    entities = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(10))
    levels = "".join(
        f'<Grid Name="g{n}">' + f'<xi:include xpointer="element(/1/1/{n + 2})"/>' * 10 + "</Grid>"
        for n in range(12)
    )
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(2**30 + 1)
    with h5py.File(tmp_path / "vast.h5", "w") as file:
        file.create_dataset("snapshots", (10**6, 10**8), float, chunks=(10, 10))
    with (
        zipfile.ZipFile(tmp_path / "lying.npz", "w") as archive,
        archive.open("snapshots.npy", "w") as file,
    ):
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)
    slow = '<xi:include xpointer="xpointer(//*[count(//*[count(//*)])])"/>'
    files = {
        tmp_path / "large.csv": "larger than 1,024 MiB",
        tmp_path / "vast.h5": "more than this machine has",
        tmp_path / "lying.npz": "cut short",
        written(tmp_path / "tall.csv", "1\n" * 5_000_001): "5,000,000 lines",
        written(tmp_path / "wide.csv", "1," * 2_000_001): "2,000,000 columns",
        written(tmp_path / "cell.csv", "a,b\n1," + "2" * 200_000): "field limit",
        written(tmp_path / "ragged.csv", "t" + ",a" * 10**5 + "\n" + "1,2\n" * 10**5): "line 2",
        written(tmp_path / "tags.pvd", "<a>" + "<b/>" * 2_000_001 + "</a>"): "2,000,000 tags",
        written(tmp_path / "deep.pvd", "<a>" * 10**5 + "</a>" * 10**5): "past a limit",
        write_xdmf(
            tmp_path / "laughs.xdmf", "&e10;", f'<!DOCTYPE Xdmf [<!ENTITY e0 "ha">{entities}]>'
        ): "past a limit",
        write_xdmf(tmp_path / "links.xdmf", levels + "<Grid/>"): "past the limits",
        write_xdmf(
            tmp_path / "nested.xdmf", "<Grid>" * 60 + "</Grid>" * 60
        ): "past the limit of 50",
        write_xdmf(tmp_path / "path.xdmf", slow + "<Grid/>" * 5000): "past the limits",
    }
    code = """
cap(200)
for path in sys.argv[1:]:
    try:
        print(read_runs(path))
    except PodstepError as error:
        print(repr(error))
"""
    lines = in_new_process(code, *files, seconds=15).splitlines()
    for line, message in zip(lines, files.values(), strict=True):
        assert message in line


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a.npy", "fortran.npy", "a.npz", "compressed.npz", "a.h5"])
def test_a_large_file_is_read_one_run_at_a_time(tmp_path, name):
    runs = np.broadcast_to(np.arange(5.0)[:, None, None] + 1, (5, 20, 2**19))
    run_mib, path = runs[0].nbytes / 2**20, tmp_path / name
    if name == "a.h5":
        with h5py.File(path, "w") as file:
            file["snapshots"] = runs
    elif name.endswith(".npy"):
        np.save(path, np.asfortranarray(runs) if "fortran" in name else runs)
    else:
        (np.savez_compressed if "compressed" in name else np.savez)(path, snapshots=runs)
    code = "print(*[c.load().snapshots.mean() for c in open_data(sys.argv[1]).cases], peak())"
    *means, peak = map(float, in_new_process(code, path).split())
    path.unlink()
    assert means == [1, 2, 3, 4, 5]
    assert peak < 1.9 * run_mib
