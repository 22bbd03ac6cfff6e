"""What `podstep inspect` says of data."""

import numpy as np

from data_files import counted, written
from podstep_builder.runs.readers import describe, from_arrays, open_data
from podstep_builder.study.data import DataOptions

T = counted(3, 6)


def test_the_inputs_and_levels_are_those_of_all_runs(tmp_path):
    for run in range(2):
        np.savez(tmp_path / f"{run}.npz", snapshots=T)
        written(tmp_path / f"u{run}.csv", f"time,power\n0,{5 * run}\n1,{5 * run + 1}\n")
    path = written(tmp_path / "runs.csv", "file,metal,inputs\n0.npz,tin,u0.csv\n1.npz,iron,u1.csv")
    found = describe(open_data(path, DataOptions(levels={"metal": ["tin", "iron"]})))
    assert found["inputs"] == [{"name": "power", "unit": "", "minimum": 0, "maximum": 6}]
    assert found["parameters"][0]["levels"] == ["tin", "iron"]
    source = from_arrays([T, T], inputs={"power": [[0, 1, 1], [5, 6, 6]]})
    assert describe(source)["inputs"] == found["inputs"]


def test_masked_nodes_count_in_no_figure():
    masked = np.ma.array(T, mask=np.broadcast_to(np.arange(6) == 0, T.shape))
    for snapshots in (masked, [masked, masked], {"T": list(masked)}):
        (field,) = describe(from_arrays(snapshots))["fields"]
        assert (field["minimum"], field["final_mean"]) == (T[0, 1], T[-1, 1:].mean())
