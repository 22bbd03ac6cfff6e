"""Peak memory and processor time of reading every run of one large file, beside a plain read.

    python benchmarks/readers.py [--nodes N] [--runs N] [--formats .npz .npy .h5]

`--nodes 1000000` makes files of 8 GB, one at a time, in the temporary folder. Linux only.
"""

import argparse
import re
import resource
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np

TIMES = 50


def write(path, runs, nodes):
    run = np.random.default_rng(0).random((TIMES, nodes))
    shape = (runs, *run.shape)
    if path.suffix == ".h5":
        import h5py

        with h5py.File(path, "w") as file:
            dataset = file.create_dataset("snapshots", shape, float)
            for index in range(runs):
                dataset[index] = run
        return

    def fill(file):
        header = {"descr": "<f8", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        for _ in range(runs):
            file.write(run.data.cast("B"))

    if path.suffix == ".npy":
        with path.open("wb") as file:
            fill(file)
        return
    with (
        zipfile.ZipFile(path, "w") as archive,
        archive.open("snapshots.npy", "w", force_zip64=True) as file,
    ):
        fill(file)


def processor_seconds():
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(usage.ru_utime + usage.ru_stime for usage in usages)


def measure(path, run_bytes):
    """Print the peak in MB, the seconds to load and check all runs, and those to read the bytes."""
    from podstep_builder.runs.readers import isolation, open_data

    start = processor_seconds()
    for case in open_data(path).cases:
        case.load()
    # The child that reads HDF5 is counted once it has ended.
    processes = ["self", *(server.pid for server in isolation._workers.values())]
    statuses = (Path(f"/proc/{process}/status").read_text() for process in processes)
    peak = sum(int(re.search(r"VmHWM:\s+(\d+)", status)[1]) for status in statuses) * 1024 / 1e6
    isolation.stop_worker()
    middle = processor_seconds()
    with path.open("rb") as file:
        while np.fromfile(file, np.uint8, run_bytes).size:
            pass
    print(peak, middle - start, processor_seconds() - middle)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--nodes", type=int, default=100_000)
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--formats", nargs="+", default=[".npz", ".npy", ".h5"])
    parser.add_argument("--measure", type=Path, help=argparse.SUPPRESS)
    given = parser.parse_args()
    run_bytes = 8 * TIMES * given.nodes
    if given.measure:
        measure(given.measure, run_bytes)
        return
    print("| Format | File (MB) | One run (MB) | Peak (MB) | All runs (s) | Plain read (s) |")
    print("|---|---|---|---|---|---|")
    for suffix in given.formats:
        with tempfile.TemporaryDirectory() as folder:
            write(path := Path(folder) / f"runs{suffix}", given.runs, given.nodes)
            command = [sys.executable, __file__, f"--nodes={given.nodes}", f"--measure={path}"]
            peak, ours, plain = map(float, subprocess.check_output(command).split())
            sizes = f"{path.stat().st_size / 1e6:,.0f} | {run_bytes / 1e6:,.0f} | {peak:,.0f}"
            print(f"| `{suffix}` | {sizes} | {ours:.1f} | {plain:.1f} |", flush=True)


if __name__ == "__main__":
    main()
