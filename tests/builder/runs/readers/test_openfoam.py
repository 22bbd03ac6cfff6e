"""Cases that OpenFOAM solves here, from its own tutorials."""

import gzip
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from data_files import field_of, names_of, refusal, run_in, written
from podstep_builder.ensemble.gather import gather
from podstep_builder.runs.meshes.cells import places_of
from podstep_builder.runs.readers.sources.files import open_data

EXAMPLES = Path("/usr/share/doc/openfoam-examples/examples")

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not EXAMPLES.is_dir(), reason="OpenFOAM's examples are not installed"),
]


def foam(case, *commands):
    environment = os.environ | {"WM_PROJECT_DIR": "/usr/share/openfoam", "PWD": str(case)}
    for command in commands:
        done = subprocess.run(command.split(), cwd=case, env=environment, capture_output=True)
        assert done.returncode == 0, (done.stdout + done.stderr).decode()[-2000:]


def tutorial(name, case, **settings):
    shutil.copytree(EXAMPLES / name, case)
    for packed in case.rglob("*.gz"):
        packed.with_suffix("").write_bytes(gzip.decompress(packed.read_bytes()))
        packed.unlink()
    control = case / "system/controlDict"
    text = control.read_text().partition("\nfunctions")[0]
    control.write_text(
        re.sub("#s?include.*", "", text) + "".join(f"\n{k} {v};" for k, v in settings.items())
    )
    return case


def split_in_four(system):
    header = "FoamFile { version 2.0; format ascii; class dictionary; object decomposeParDict; }"
    method = "numberOfSubdomains 4; method simple; coeffs { n (2 2 1); }"
    (system / "decomposeParDict").write_text(f"{header}\n{method}\n")


def without_times(case, *times):
    for time in times:
        shutil.rmtree(case / time)
    return case


@pytest.fixture(scope="module", params=["ascii", "binary"])
def solved(request, tmp_path_factory):
    """The cavity at the times 0 to 0.3, both reconstructed and decomposed."""
    case = tmp_path_factory.mktemp("foam") / "cavity"
    tutorial("incompressible/icoFoam/cavity/cavity", case, endTime=0.3, writeFormat=request.param)
    split_in_four(case / "system")
    foam(case, "blockMesh", "icoFoam", "decomposePar -time 0:")
    return case


@pytest.fixture
def case(solved, tmp_path):
    return shutil.copytree(solved, tmp_path / "case")


@pytest.mark.parametrize(
    "gone", [("0.1", "0.2", "0.3"), ("0.1", "0.2"), ("0", "0.1", "0.2", "0.3", "constant")]
)
def test_decomposed_times_are_read_as_if_reconstructed(solved, case, gone):
    whole, run = run_in(solved), run_in(without_times(case, *gone))
    np.testing.assert_array_equal(run.times, [0, 0.1, 0.2, 0.3])
    np.testing.assert_array_equal(run.snapshots, whole.snapshots)
    np.testing.assert_array_equal(run.layout.mesh.points, whole.layout.mesh.points)


@pytest.mark.parametrize("processor", [0, 1, 3])
def test_a_lost_processor_is_refused_unless_the_case_was_reconstructed(case, processor):
    shutil.rmtree(case / f"processor{processor}")
    assert run_in(case).layout.fields[0].nodes == 400
    assert f"no folder processor{processor}" in refusal(without_times(case, "0.3"))


def test_collated_times_ask_to_be_reconstructed(case):
    foam(
        without_times(case, *(f"processor{k}" for k in range(4))),
        "decomposePar -time 0: -fileHandler collated",
    )
    assert len(run_in(case).times) == 4
    assert "Run `reconstructPar`" in refusal(without_times(case, "0.3"))


def test_a_time_that_a_processor_lacks_is_left_out_with_a_note(case):
    run = run_in(without_times(case, "0.2", "0.3", "processor2/0.3"))
    assert run.times.tolist() == [0, 0.1, 0.2]
    assert "have the times 0.3" in " ".join(run.notes)


def test_a_decomposed_run_mixes_with_a_reconstructed_one_even_without_its_addressing(solved, case):
    for file in without_times(case, "0", "0.1", "0.2", "0.3", "constant").rglob("*ProcAddressing"):
        file.unlink()
    table = written(case.parent / "runs.csv", f"file\n{solved}\n{case}\n")
    first, second = gather(open_data(table), jobs=1).runs
    np.testing.assert_allclose(second.coordinates, first.coordinates, atol=1e-9)
    assert np.abs(first.coordinates).max() > 1e-4


def test_the_exports_to_ensight_and_fluent_agree_with_the_case(case):
    (case / "system/foamDataToFluentDict").write_text(
        "FoamFile { version 2.0; format ascii; class dictionary; object a; } p 1; U 2;"
    )
    foam(case, "foamToEnsight", "foamMeshToFluent", "foamDataToFluent")
    pressure = field_of(run_in(case), "p")
    np.testing.assert_allclose(field_of(run_in(case / "EnSight"), "p"), pressure, atol=1e-6)
    (case / "fluentInterface/case.msh").rename(case / "fluentInterface/case.cas")
    np.testing.assert_allclose(
        field_of(run_in(case / "fluentInterface"), "PRESSURE"), pressure, atol=1e-5
    )


def test_each_region_of_conjugate_heat_transfer_keeps_its_name_and_fields(tmp_path):
    regions = ["bottomWater", "heater", "leftSolid", "rightSolid", "topAir"]
    name = "heatTransfer/chtMultiRegionFoam/multiRegionHeater"
    case = tutorial(name, tmp_path / "heater", endTime=0.004, writeInterval=0.002)
    shutil.copytree(case / "0.orig", case / "0")
    foam(case, "blockMesh", "topoSet", "splitMeshRegions -cellZones -overwrite")
    for solid in regions[1:4]:
        for field in ("U", "k", "epsilon", "p_rgh"):
            (case / "0" / solid / field).unlink()
    foam(case, *(f"changeDictionary -region {region}" for region in regions), "chtMultiRegionFoam")
    run = run_in(case)
    mesh, centres = run.layout.mesh, places_of(run.layout.mesh, "cell")
    assert {"T", "U"} <= set(names_of(run)) and len(run.times) == 3
    assert sum(len(mesh.regions[region].indices) for region in regions) == len(centres) == 3000
    last = max(
        (one for one in case.iterdir() if one.name[-1].isdigit()), key=lambda p: float(p.name)
    )
    text = (last / "heater/T").read_text().partition("(")[2].partition(")")[0]
    heater = mesh.regions["heater"].indices
    np.testing.assert_allclose(field_of(run, "T")[-1, heater], np.array(text.split(), float), 1e-6)
    flow = run.layout.missing[run.layout.fields[names_of(run).index("U")].rows][::3]
    assert flow[heater].all() and not flow[mesh.regions["topAir"].indices].any()

    for system in (case / "system", *(case / "system" / region for region in regions)):
        split_in_four(system)
    foam(case, "decomposePar -allRegions -time 0:")
    decomposed = run_in(without_times(case, last.name), fields=names_of(run))
    np.testing.assert_array_equal(decomposed.snapshots, run.snapshots)
