import errno
import os
from dataclasses import replace

import numpy as np
import pytest

from logged_runs import ensemble_bytes, logged_source, solves
from made_runs import layout_of, mass_matrix, pulse, run_of, source_of
from podstep.errors import PodstepError
from podstep.space.mesh import Mesh
from podstep_builder.ensemble.cache import store
from podstep_builder.ensemble.gather import gather


def cloud(points):
    none = np.zeros(0, dtype=int)
    return Mesh(points[:, None], none, np.zeros(1, dtype=int), none)


def test_a_new_tolerance_or_more_runs_solve_nothing_twice(tmp_path):
    cache = tmp_path / "cache"
    gather(logged_source(tmp_path, 3), tolerance=1e-2, cache=cache)
    ensemble = gather(logged_source(tmp_path, 5), tolerance=1e-5, cache=cache)
    assert [number for number, _ in solves(tmp_path)] == [0, 1, 2, 3, 4]
    assert ensemble_bytes(ensemble) == ensemble_bytes(
        gather(logged_source(tmp_path, 5), tolerance=1e-5)
    )
    assert (ensemble.layout.weights[0] != mass_matrix(120)).nnz == 0


@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[:-70], lambda b: b[:-900] + bytes([b[-900] ^ 1]) + b[-899:]],
    ids=["empty", "cut short", "flipped bit"],
)
def test_any_damaged_entry_costs_one_solve(tmp_path, damage):
    source, cache = logged_source(tmp_path, 3), tmp_path / "cache"
    expected = ensemble_bytes(gather(source, cache=cache))
    entries = sorted(cache.iterdir())
    assert len(entries) == 4
    for count, entry in enumerate(entries, start=4):
        entry.write_bytes(damage(entry.read_bytes()))
        assert ensemble_bytes(gather(source, cache=cache)) == expected
        assert len(solves(tmp_path)) == count


def test_a_full_disk_keeps_the_finished_runs(tmp_path, monkeypatch):
    source, cache = logged_source(tmp_path, 4), tmp_path / "cache"

    def fill_up(descriptor):
        if len(solves(tmp_path)) == 3:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fill_up)
    with pytest.raises(PodstepError, match="No space left"):
        gather(source, cache=cache)
    assert not list(cache.glob(".*"))
    assert len(gather(source, cache=cache).runs) == 4
    assert [number for number, _ in solves(tmp_path)] == [0, 1, 2, 2, 3]


def test_old_drafts_of_a_killed_build_are_removed(tmp_path):
    old, fresh = tmp_path / ".a.1.partial.record", tmp_path / ".b.2.partial.record"
    old.touch()
    fresh.touch()
    os.utime(old, (0, 0))
    gather(logged_source(tmp_path, 1), cache=tmp_path)
    assert (old.exists(), fresh.exists()) == (False, True)


@pytest.mark.parametrize("cached", [False, True])
def test_runs_too_large_for_memory_give_the_same_ensemble(tmp_path, monkeypatch, cached):
    expected = ensemble_bytes(gather(logged_source(tmp_path, 4)))
    monkeypatch.setattr(store, "MEMORY", 20_000)
    ensemble = gather(logged_source(tmp_path, 4), cache=tmp_path / "cache" if cached else None)
    assert ensemble_bytes(ensemble) == expected
    assert len(solves(tmp_path)) == 8


def test_a_cache_deleted_during_a_build_is_filled_again(tmp_path, monkeypatch):
    def delete(stage, done, total):
        for entry in tmp_path.glob("*.record") if (stage, done) == ("Merging", 1) else ():
            entry.unlink()

    monkeypatch.setattr(store, "MEMORY", 0)
    ensemble = gather(logged_source(tmp_path, 3), cache=tmp_path, progress=delete)
    assert ensemble_bytes(ensemble) == ensemble_bytes(gather(logged_source(tmp_path, 3)))


def test_a_failed_run_is_reported_left_out_and_tried_again_next_time(tmp_path):
    ensemble = gather(logged_source(tmp_path, 4, {0: "fails"}), cache=tmp_path)
    assert [run.name for run in ensemble.runs] == ["run 1", "run 2", "run 3"]
    assert ensemble.notes == ("run 0 failed and was left out: the solver diverged",)
    assert len(gather(logged_source(tmp_path, 4), cache=tmp_path).runs) == 4


def test_the_build_stops_as_soon_as_most_runs_have_failed(tmp_path):
    with pytest.raises(PodstepError, match=r"(?s)4 of 7 runs failed.*the solver diverged"):
        gather(logged_source(tmp_path, 7, dict.fromkeys(range(7), "fails")))
    assert len(solves(tmp_path)) == 4


LINE = np.linspace(0, 1, 120)


@pytest.mark.parametrize(
    ("layout", "message"),
    [
        (layout_of(119), "`u` has 119 point values, not 120"),
        (layout_of(60, 60, mesh=cloud(LINE)), "fields are `u`, `v`, not `u`"),
        (layout_of(60, mesh=cloud(LINE[:60])), "`u` has other cells, and spans"),
        (layout_of(mass_matrix(120), mesh=cloud(LINE)), "`u` has other weights"),
    ],
)
def test_a_layout_that_differs_is_named_with_its_run_and_field(layout, message):
    first = run_of(pulse(0.1), "a.vtu", layout_of(120, mesh=cloud(LINE)))
    second = run_of(pulse(0.2, layout.fields[-1].stop), "b.vtu", layout)
    with pytest.raises(PodstepError, match=f"b.vtu does not match a.vtu: .*{message}"):
        gather(source_of([first, second]))


def test_a_mesh_saved_with_fewer_digits_is_the_same_mesh():
    runs = [run_of(pulse(0.1), layout=layout_of(120, mesh=cloud(x))) for x in (LINE, LINE.round(6))]
    assert gather(source_of(runs)).layout is runs[0].layout


def test_notes_are_passed_on_once():
    runs = [replace(run_of(pulse(0.1)), notes=("turned", note)) for note in ("one", "two")]
    ensemble = gather(replace(source_of(runs), notes=("read", "one")))
    assert ensemble.notes == ("read", "one", "turned", "two")


def test_a_nan_names_the_run():
    with pytest.raises(PodstepError, match=r"run 1.*NaN"):
        gather(source_of([pulse(0.1), pulse(0.2) * np.nan]))
