import contextlib
import json
import re

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from podstep import PodstepError
from podstep_builder.problems import example_study
from podstep_builder.runs.source import study_source
from podstep_builder.study import load_study
from studies import DECAY, with_solver_keys, write_study

seeded = settings(
    derandomize=True,
    deadline=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
PLATE = example_study("plate").path.read_text()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (DECAY + "[fit]\ntolerence = 0.1", "`fit.tolerence` is not a known key. Did you mean `tol"),
        (DECAY + "sacle = 'log'", "`parameters.rate.sacle` is not a known key. Did you mean `sc"),
        (DECAY + "[samplng]", "Did you mean `sampling`"),
        ("tolerance = 0.1\n" + DECAY, "It belongs in `[fit]`"),
        (DECAY + "[fit]\nrank = true", "`fit.rank` must be a number, not true"),
        (DECAY + "[fit]\neffort = 'fast'", "'quick', 'normal' or 'thorough', but is 'fast'"),
        (DECAY + "[fit]\ntolerance = 0,1", "line 11"),
        (DECAY + "[fit]\ntolerance = 0,1", "Write decimals with a point"),
        (DECAY + "scale = log", "Put text in quotes"),
        (DECAY + "unit = \u201cK\u201d", "straight quotes"),
        (DECAY + "Range = [1, 3]", "`parameters.rate.range` is given twice"),
        (DECAY.replace("[1, 2]", "[0,5, 1,5]"), "`parameters.rate.range` must be two numbers"),
        (DECAY.replace("[1, 2]", "[2, 1]"), "write [1, 2]"),
        (DECAY.replace("[1, 2]", "[1, nan]"), "finite"),
        (DECAY.replace("[1, 2]", "[0, 2]\nscale = 'log'"), "all above 0 or all below 0"),
        (DECAY.replace("range = [1, 2]", ""), "`[parameters.rate]` needs `range"),
        (DECAY.replace("steps = 4", ""), "`time.steps` is missing"),
        (DECAY.replace("steps = 4", "steps = 4\nsave_every = 3"), "no multiple of `save_every`"),
        (DECAY + "[inputs.rate]\nrange = [0, 1]", "both a parameter and an input"),
        (DECAY + "[outputs.tip]\nat = [1]\nnode = 2", "in `[outputs.tip]`, give exactly one"),
        (DECAY + "[sampling]\nlevels = 3", 'needs `method = "grid"`'),
        (DECAY + "[sampling]\nextra = [{rate = 3}]", "rate = 3, outside its range"),
        (DECAY + "[data]\nfile = 'a.npz'", "not both"),
        ("[solver]\ncommand = 'ccx job'\nresult = 'a'", "must be a list"),
        (with_solver_keys("files = '.'"), "the study's own folder"),
        ("name = '../up'\n" + DECAY, "names a folder"),
        ("", "nothing says where the runs come from"),
    ],
)
def test_a_fault_names_the_file_and_the_key(tmp_path, text, message):
    with pytest.raises(PodstepError, match=re.escape(message)) as raised:
        write_study(tmp_path, text)
    assert "decay.toml" in str(raised.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows_reads_like_a_clean_one(tmp_path, encoding):
    text = DECAY + 'unit = "\u00b0C"\nscale = "log"\n'
    clean = write_study(tmp_path, text)
    typed = text.replace("[time]", "[Time]").replace('scale = "log"', 'Scale =\xa0"Log"')
    clean.path.write_bytes(typed.replace("\n", "\r\n").encode(encoding))
    study = load_study(clean.path)
    assert study.model_copy(update={"notes": ()}) == clean
    assert bool(study_source(study).notes) == (encoding == "cp1252")


@pytest.mark.parametrize(
    "written",
    [
        r"'mesh\block.msh'",
        r'"mesh\block.msh"',
        r'"mesh\\block.msh"',
        r'"C:\Users\me\Mesh\block.msh"',
    ],
)
def test_windows_paths_start_from_the_study(tmp_path, written):
    (tmp_path / "mesh").mkdir()
    (tmp_path / "mesh/block.msh").touch()
    study = write_study(tmp_path, with_solver_keys(f"files = {written}"))
    assert study.solver.files == (tmp_path / "mesh/block.msh",)


def toml_string(text):
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


@seeded
@given(st.text(min_size=1), st.text(), st.lists(st.floats(-1e300, 1e300), min_size=2, max_size=2))
def test_names_units_and_ranges_arrive_unchanged(tmp_path, name, unit, ends):
    table = f"[parameters.{toml_string('p' + name)}]\nunit = {toml_string(unit)}\n"
    study = write_study(tmp_path, f"{DECAY}{table}range = {sorted(ends)}")
    assert study.parameters["p" + name].unit == unit
    assert study.parameters["p" + name].range == tuple(sorted(ends))


scalars = st.one_of(
    st.integers(-3, 2**70).map(str),
    st.floats().map(repr),
    st.text(max_size=8).map(toml_string),
    st.sampled_from(["true", "1979-05-27", '"grid"', '"a.py:b"', '":"', '"."']),
)
values = st.recursive(
    scalars,
    lambda inner: (
        st.lists(inner, max_size=3).map(lambda items: f"[{', '.join(items)}]")
        | st.tuples(st.sampled_from(["range", "at", "film"]), inner).map(
            "{{{0[0]} = {0[1]}}}".format
        )
    ),
    max_leaves=4,
)


@settings(seeded, max_examples=200)
@given(st.sampled_from(re.findall(r"^\w+ = .*", PLATE, re.MULTILINE)), values)
def test_any_value_gives_a_study_or_a_message(tmp_path, line, value):
    (tmp_path / "plate.py").touch()
    (tmp_path / "a.toml").write_text(PLATE.replace(line, f"{line.split()[0]} = {value}"), "utf-8")
    try:
        study = load_study(tmp_path / "a.toml")
        if study.time.steps < 1000 and (study.sampling.runs or 0) < 100:
            assert study_source(study).cases
    except PodstepError as error:
        assert str(tmp_path) in str(error) or "cannot read" in str(error)


@seeded
@given(st.integers(0, len(PLATE)), st.integers(0, 30), st.binary(max_size=6))
def test_damage_never_gives_a_traceback(tmp_path, place, length, noise):
    content = PLATE.encode()
    (tmp_path / "a.toml").write_bytes(content[:place] + noise + content[place + length :])
    with contextlib.suppress(PodstepError):
        assert load_study(tmp_path / "a.toml").solver.function
