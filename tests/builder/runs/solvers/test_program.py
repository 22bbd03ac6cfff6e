import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from podstep import PodstepError
from podstep_builder.extras import EXTRA_OF, library
from podstep_builder.runs.run import RunFailedError
from podstep_builder.runs.source import study_source
from studies import DECAY, one_case, write_study

PROGRAM = DECAY.replace(
    'function = "solver.py:solve"',
    'command = ["{{ python }}", "solver.py", "{{ label }}"]\nresult = "out.npz"\n'
    'deck = "deck.txt"\noptions = { label = "$(touch gotcha); a b" }',
)
SCRIPT = """\
import json, sys
import numpy as np
assert sys.argv[1] == "$(touch gotcha); a b"
rate = float(open("deck.txt").read())
table = np.loadtxt("inputs.csv", delimiter=",", skiprows=1, ndmin=2)
times, snapshots = table[:, 0], rate * table[:, -1:] * [1, 2, 3]
"""
SAVE = 'np.savez("out.npz", times=times, snapshots=snapshots)\n'
posix = pytest.mark.skipif(os.name != "posix", reason="needs process groups")


def program_study(folder, script, text=PROGRAM, deck="{{ rate }}\n", **modules):
    (folder / "deck.txt").write_text(deck)
    return write_study(folder, text, script, **modules)


def test_values_reach_the_program_through_deck_arguments_and_files(tmp_path):
    text = PROGRAM.replace("steps = 4", "steps = 4\nsave_every = 2") + "[inputs.u]\nrange = [0, 9]"
    study = program_study(tmp_path, SCRIPT + SAVE, text)
    run = one_case(study, 1.5, inputs=[[4, 7]]).load()
    np.testing.assert_array_equal(run.times, [0, 0.5, 1])
    np.testing.assert_array_equal(run.inputs[:, 0], [4, 7, 7])
    np.testing.assert_array_equal(run.snapshots[:, 1], [12, 21, 21])
    (folder,) = (tmp_path / "decay-runs").iterdir()
    assert json.loads((folder / "parameters.json").read_text()) == {"rate": 1.5}
    assert not (folder / "gotcha").exists()
    assert "No template uses `u`" in study_source(study).notes[0]


@posix
def test_a_script_may_write_a_file_for_each_time(tmp_path):
    (tmp_path / "run.sh").write_text(
        '#!/bin/sh\nfor k in 0 1 2 3 4; do printf "u\\n$k\\n$1\\n" > out_$k.csv; done\n'
    )
    (tmp_path / "run.sh").chmod(0o755)
    keys = 'command = ["./run.sh", "{{ rate }}"]\nresult = "out_*.csv"'
    study = write_study(tmp_path, DECAY.replace('function = "solver.py:solve"', keys))
    run = one_case(study, 1.5).load()
    np.testing.assert_array_equal(run.times, 0.25 * np.arange(5))
    np.testing.assert_array_equal(run.snapshots, [[k, 1.5] for k in range(5)])


def test_a_number_in_a_deck_fits_in_twenty_characters(tmp_path):
    rate = -1.2345678901234567e-105
    with pytest.raises(RunFailedError, match=r"wrote no out\.npz"):
        one_case(program_study(tmp_path, ""), rate).load()
    written = next(tmp_path.glob("decay-runs/*/deck.txt")).read_text()
    assert float(written[:20]) == pytest.approx(rate, rel=1e-11, abs=0)


def test_a_deck_in_a_legacy_code_page_keeps_its_bytes(tmp_path):
    study = program_study(tmp_path, "")
    (tmp_path / "deck.txt").write_bytes("** \u6e29\u5ea6 {#a}\r\n{{ rate }}".encode("cp932"))
    with pytest.raises(RunFailedError):
        one_case(study).load()
    written = next(tmp_path.glob("decay-runs/*/deck.txt")).read_text("cp932")
    assert written == "** \u6e29\u5ea6 {#a}\n1.0"


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("print('singular matrix'); raise SystemExit(3)", "with status 3.*\n *singular matrix"),
        ("open('out.npz', 'w').write('half')", "out.npz"),
        (SCRIPT + "times, snapshots = times[:4], snapshots[:4]\n" + SAVE, "ends at time 0.75"),
        (SCRIPT + "snapshots[3] = np.nan\n" + SAVE, "NaN"),
    ],
)
def test_a_failed_run_says_why_and_where_its_log_is(tmp_path, script, message):
    with pytest.raises(RunFailedError, match=message) as raised:
        one_case(program_study(tmp_path, script)).load()
    assert str(next(tmp_path.glob("decay-runs/*/podstep.log"))) in str(raised.value)


@pytest.mark.parametrize(
    ("text", "deck", "message"),
    [
        (PROGRAM, "{{ rat }}", "deck.txt: the study defines no `rat`. Did you mean `rate`"),
        (PROGRAM, "\n{% for %}", "deck.txt, line 2"),
        (PROGRAM, "\n\n{{ rate / 0 }}", "deck.txt, line 3: float division by zero"),
        (PROGRAM.replace("{{ python }}", "no-such-solver"), "", "`no-such-solver`, which is no"),
    ],
)
def test_a_fault_in_the_setup_stops_the_build(tmp_path, text, deck, message):
    with pytest.raises(PodstepError, match=re.escape(message)):
        one_case(program_study(tmp_path, "", text, deck)).load()


def test_a_reader_that_is_not_installed_stops_the_build_at_the_first_run(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "absent", None)
    monkeypatch.setitem(EXTRA_OF, "absent", "formats")
    monkeypatch.setattr(
        "podstep_builder.runs.solvers.results.read_runs", lambda *_: library("Reading", "absent")
    )
    with pytest.raises(PodstepError, match=r"podstep\[formats\]"):
        one_case(program_study(tmp_path, SCRIPT + SAVE)).load()


def test_the_key_follows_deck_script_and_imports_but_not_the_time_limit(tmp_path):
    def key(script="import laws", laws="", **changes):
        return one_case(program_study(tmp_path, script, laws=laws, **changes)).key()

    assert len({key(), key(deck="{{ 2 * rate }}"), key("import laws, os"), key(laws="a = 1")}) == 4
    assert key(text=PROGRAM.replace("[solver]", "[solver]\ntime_limit = 5")) == key()


SPAWNER = """\
import os, subprocess, sys, time
child = subprocess.Popen([sys.executable, "-S", "-c", "import time; time.sleep(60)"])
open("draft", "w").write(str(child.pid))
os.rename("draft", "child")
time.sleep(60)
"""


def soon(condition):
    deadline = time.monotonic() + 30
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.05)
    return condition()


def has_ended(pid_file):
    psutil = pytest.importorskip("psutil")
    try:
        return psutil.Process(int(pid_file.read_text())).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@posix
def test_the_time_limit_ends_the_program_and_its_children(tmp_path):
    study = program_study(tmp_path, SPAWNER, PROGRAM.replace("[solver]", "[solver]\ntime_limit=3"))
    with pytest.raises(RunFailedError, match="stopped at `time_limit`, 3 s"):
        one_case(study).load()
    assert soon(lambda: has_ended(next(tmp_path.glob("decay-runs/*/child"))))


@posix
def test_killing_the_builder_ends_the_program_too(tmp_path):
    code = (
        "from pathlib import Path; import sys\n"
        "from podstep_builder.runs.process import run_program\n"
        "run_program([sys.executable, '-c', sys.argv[1]], Path(), Path('log'), 60)"
    )
    with subprocess.Popen([sys.executable, "-c", code, SPAWNER], cwd=tmp_path) as builder:
        started = soon(Path(tmp_path, "child").exists)
        time.sleep(0.5)
        builder.kill()
    assert started and soon(lambda: has_ended(tmp_path / "child"))
