"""Past a limit, the refusal is quick and takes little memory."""

import json
import re
import struct
import subprocess
import sys
import zipfile

import pytest

from tampering import pack, unpack, with_manifest, with_member

CAPPED = """
import json, os, resource, sys, time
import numpy as np
import podstep

model = podstep.load(sys.argv[1])
run = model.rollout([3, 4], [5, 6], steps=50_000)
mapped = int(open("/proc/self/statm").read().split()[0]) * os.sysconf("SC_PAGESIZE")
resource.setrlimit(resource.RLIMIT_AS, (mapped + 64 * 2**20,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
for call in json.load(sys.stdin):
    start = time.process_time()
    try:
        eval(call)
    except podstep.PodstepError as error:
        print(json.dumps([call, str(error), time.process_time() - start]))
"""


def claiming(path, name, size):
    """Make the zip directory claim another unpacked size for a member."""
    content = bytearray(path.read_bytes())
    struct.pack_into("<I", content, content.rindex(name.encode()) - 22, size)
    path.write_bytes(content)
    return path


@pytest.mark.skipif(sys.platform != "linux", reason="caps the memory as Linux does")
def test_refusals_fit_in_64_mib_and_a_second(written, tmp_path):
    good = written(nodes=60_000)[1]
    members, paths = unpack(written()[1]), (tmp_path / f"{i}.zip" for i in range(99))

    def packed(members):
        return pack(members, next(paths), zipfile.ZIP_DEFLATED)

    def listing(name, size):
        return with_manifest(members, lambda m: m["members"][name].update(size=size))

    vast = members["basis.npy"].replace(b"(30, 5), }" + b" " * 9, b"(30000000000, 5), }")
    crowded = next(paths)
    directory = b"PK\1\2".ljust(46, b"\0") * 100_000
    crowded.write_bytes(directory + struct.pack("<4s8xII2x", b"PK\5\6", len(directory), 0))
    bundles = {
        packed(members | {"manifest.json": b"[" * 10**6}): "nested more deeply",
        packed(members | {"manifest.json": b'"\\' * 10**6}): "not valid JSON",
        packed(members | {"manifest.json": b" " * 5 * 2**20}): "manifest.json has .* limit",
        packed(listing("basis.npy", 2**50)): "basis.npy .* limit",
        packed(listing("stepper.onnx", 2**30)): "stepper.onnx .* limit",
        packed(with_member(members, "basis.npy", vast)): "claims the shape",
        packed(with_manifest(members, lambda m: m.update(state_size=10**8))): "limit is 2,048",
        claiming(packed(members), "basis.npy", 2**32 - 2): "would unpack",
        claiming(
            packed(members | {"basis.npy": bytes(80 * 2**20)}),
            "basis.npy",
            len(members["basis.npy"]),
        ): "basis.npy is damaged",
        crowded: "list of members .* limit",
    }
    calls = {f"podstep.load({str(path)!r})": message for path, message in bundles.items()} | {
        "model.rollout([3, 4], [5, 6], steps=10**9)": "past the limit",
        "model.rollout(np.full((10**4, 2), 3), [5, 6], steps=10**5)": "past the limit",
        "model.rollout([3, 4], [5, 6], steps=10**7)": "Out of memory",
        "model.start([3, 4]).advance(1e12, [5, 6])": "past the limit",
        "run.field()": "steps= or nodes=",
    }
    command = [sys.executable, "-c", CAPPED, good]
    result = subprocess.run(command, input=json.dumps([*calls]), capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    refusals = [json.loads(line) for line in result.stdout.splitlines()]
    assert [call for call, _, _ in refusals] == [*calls]
    for call, message, seconds in refusals:
        assert re.search(calls[call], message)
        assert seconds < 1
