"""Whole builds from runs that lack nodes, differ in their meshes, or have named levels."""

import numpy as np
import pytest

import podstep
from data_files import write_exodus, written
from podstep import PodstepError
from podstep.bundle import open_bundle
from podstep_builder import build, validate
from podstep_builder.adaptive import next_runs
from podstep_builder.cli.run import run_bundle
from podstep_builder.ensemble.gather import gather
from podstep_builder.runs.readers import read_runs
from podstep_builder.runs.source import study_source
from podstep_builder.study import load_study

pytestmark = pytest.mark.slow

TIMES, RATES = np.linspace(0, 1, 16), np.linspace(1, 2, 8)


def decay(rate, x):
    return 300 + np.outer(np.exp(-rate * TIMES), np.sin(3 * x))


def strip(path, rate, count=13, thickness=1.0, seed=None):
    """Write the decay on a row of quadrilaterals, whose nodes a seed shuffles."""
    points = np.array([[x, y] for y in (0, thickness) for x in np.linspace(0, 1, count)])
    cells = np.arange(count - 1)[:, None] + [0, 1, count + 1, count]
    order = (
        np.arange(2 * count) if seed is None else np.random.default_rng(seed).permutation(2 * count)
    )
    blocks, points = [("QUAD4", np.argsort(order)[cells])], points[order]
    return write_exodus(path, TIMES, {"T": decay(rate, points[:, 0])}, blocks, None, points)


def sweep(folder, rates, **each):
    folder.mkdir(exist_ok=True)
    rows = ["file,rate"]
    for k, rate in enumerate(rates):
        strip(folder / f"{k}.e", rate, **{key: values[k] for key, values in each.items()})
        rows.append(f"{k}.e,{rate}")
    return written(folder / "runs.csv", "\n".join(rows))


def built(source, folder, **options):
    return build(
        source, out=folder / "out", effort="quick", tolerance=1e-3, jobs=1, **options
    ).bundle


def error_on(bundle, runs, **data):
    return validate(bundle, runs, **data).figures["max"]


@pytest.mark.parametrize("fill", [np.nan, 9.97e36])
def test_nodes_without_a_value_are_nan_wherever_the_field_is_given(tmp_path, fill):
    x = np.linspace(0, 1, 20)
    gone, snapshots = (x > 0.4) & (x < 0.6), np.array([decay(rate, x) for rate in RATES])
    snapshots[..., gone] = fill
    np.savez(tmp_path / "a.npz", snapshots=snapshots, times=TIMES, points=x, parameters=RATES)
    bundle = built(tmp_path / "a.npz", tmp_path)
    model, exact = podstep.load(bundle), np.where(gone, np.nan, decay(1.4, x))
    run = model.rollout([1.4], initial=np.where(gone, fill, exact[0]))
    np.testing.assert_allclose(run.field(), exact, atol=1e-3)
    np.testing.assert_allclose(run.outputs["u_mean"], np.nanmean(exact, axis=1), atol=1e-3)
    assert validate(bundle, tmp_path / "a.npz", threshold=1e-3).figures["verdict"]["met"]
    with pytest.raises(PodstepError, match="no value at this place"):
        podstep.Observer(model, [1.4], sensors=[{"at": [0.5]}], noise=0.1)
    if fill > 0:
        return
    run_bundle(bundle, ["parameter_1=1.4"], None, None, None, tmp_path / "run.pvd")
    pytest.importorskip("pyvista")
    np.testing.assert_array_equal(read_runs(tmp_path / "run.pvd")[0].layout.missing, gone)
    fmpy = pytest.importorskip("fmpy")
    from fmu_host import Built

    Built(open_bundle(bundle).surrogate, tmp_path, 2, field=True)
    values, names = {"parameter_1": 1.4}, ["u[1]", "u[10]"]
    found = fmpy.simulate_fmu(str(tmp_path), stop_time=1, start_values=values, output=names)
    assert np.isnan(found["u[10]"]).all() and found["u[1]"] == pytest.approx(300)


def test_meshes_that_differ_only_in_numbering_are_one(tmp_path):
    bundle = built(
        sweep(tmp_path / "a", RATES, seed=[None, *range(7)]),
        tmp_path,
        outputs={"all": {"max": True, "region": "block_1"}},
    )
    field = podstep.load(bundle).rollout([1.4]).field()
    np.testing.assert_allclose(field, decay(1.4, np.tile(np.linspace(0, 1, 13), 2)), atol=1e-3)
    assert error_on(bundle, sweep(tmp_path / "b", [1.4], seed=[9])) < 1e-3
    assert len(open_bundle(bundle).space.mesh.regions["block_1"].indices) == 12
    with pytest.raises(PodstepError, match="built on one shape"):
        validate(bundle, sweep(tmp_path / "c", [1.4], thickness=[2]))


def test_a_sweep_over_a_thickness_has_the_position_as_a_field(tmp_path):
    bundle = built(sweep(tmp_path / "a", RATES, thickness=RATES / 10), tmp_path)
    run = podstep.load(bundle).rollout([1.4])
    assert list(run.outputs) == ["T_mean"]
    np.testing.assert_allclose(run.field("position")[:, -1], [[1, 0.14]] * 16, atol=1e-4)
    assert error_on(bundle, sweep(tmp_path / "b", [1.4], thickness=[0.14])) < 2e-3
    assert error_on(bundle, sweep(tmp_path / "c", [1.4], thickness=[0.19])) > 0.5
    pytest.importorskip("pyvista")
    run_bundle(bundle, ["rate=1.4"], None, None, None, tmp_path / "run.pvd")
    points = read_runs(tmp_path / "run.pvd", None)[0].layout.mesh.points
    assert points[:, 1].max() == pytest.approx(0.14, abs=1e-4)


def test_what_interpolation_loses_counts_in_the_accuracy(tmp_path):
    bundle = built(sweep(tmp_path / "a", RATES, count=[13, 17, 20, 25] * 2), tmp_path)
    model, x = podstep.load(bundle), np.tile(np.linspace(0, 1, 25), 2)
    exact = decay(1.4, x)
    true = np.linalg.norm(model.rollout([1.4]).field() - exact) / np.linalg.norm(exact - exact[0])
    assert true / 2 < model.accuracy.max < 0.05
    assert error_on(bundle, sweep(tmp_path / "b", [1.4], count=[40])) < 0.03


def test_a_material_is_chosen_by_its_name(tmp_path):
    factors, x = {"steel": 1.0, "copper": 3.0, "glass": 0.5, "brass": 2.0}, np.linspace(0, 1, 9)
    rows = ["file,material,power"]
    for k, (material, power) in enumerate((m, p) for m in factors for p in np.linspace(1, 2, 5)):
        np.savez(
            tmp_path / f"{k}.npz",
            snapshots=power * (decay(factors[material], x) - 300),
            times=TIMES,
        )
        rows.append(f"{k}.npz,{material},{power}")
    table = written(tmp_path / "runs.csv", "\n".join(rows))
    study = '[data]\nfile = "runs.csv"\n[parameters.material]\nlevels = {}\n'
    bundle = built(written(tmp_path / "a.toml", study.format(list(factors))), tmp_path)
    model, exact = podstep.load(bundle), 1.4 * (decay(3.0, x) - 300)
    for given in ({"material": "copper", "power": 1.4}, ["copper", 1.4], [1, 1.4]):
        np.testing.assert_allclose(model.rollout(given).field(), exact, atol=2e-3)
    batch = model.rollout({"material": ["glass", "copper"], "power": 1.4})
    np.testing.assert_allclose(batch.field()[1], exact, atol=2e-3)
    proposed = next_runs(gather(study_source(load_study(tmp_path / "a.toml"))), 5)
    assert len(proposed) == 5 and set(proposed[:, 0]) <= {0, 1, 2, 3}
    with pytest.raises(PodstepError, match="Did you mean 'copper'"):
        model.start(["coper", 1.4])
    for between in ([0.5, 1.4], {"material": np.array([1, 1.5], "f4"), "power": 1.4}):
        with pytest.raises(PodstepError, match=r"has no level [01]\.5"):
            model.rollout(between)
    run_bundle(bundle, ["material=Copper", "power=1.4"], None, None, None, tmp_path / "run.npz")
    np.testing.assert_allclose(np.load(tmp_path / "run.npz")["snapshots"], exact, atol=2e-3)
    for runs in (table, written(tmp_path / "b.toml", study.format(sorted(factors)))):
        assert error_on(bundle, runs) < 2e-3
    written(table, "file,material,power\n0.npz,steel,low\n")
    with pytest.raises(PodstepError, match="gives `power` as `low`, but the model takes a number"):
        validate(bundle, table, levels={"material": ["steel"], "power": ["low"]})
