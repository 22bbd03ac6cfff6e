"""Small studies written to a folder, for the tests of studies and solvers."""

from textwrap import dedent

from podstep_builder.runs.source import solver_cases
from podstep_builder.study import load_study

DECAY = """\
[solver]
function = "solver.py:solve"

[time]
step = 0.25
steps = 4

[parameters.rate]
range = [1, 2]
"""
DECAY_SOLVER = """\
import numpy as np

def solve(parameters, times):
    return np.exp(-parameters["rate"] * times)[:, None] * [1, 2, 3]
"""


def write_study(folder, text=DECAY, solver=DECAY_SOLVER, **modules):
    folder.mkdir(exist_ok=True)
    for name, code in {"solver": solver, **modules}.items():
        (folder / f"{name}.py").write_text(dedent(code))
    (folder / "decay.toml").write_text(dedent(text), encoding="utf-8")
    return load_study(folder / "decay.toml")


def with_solver_keys(keys, text=DECAY):
    return text.replace("[solver]", f"[solver]\n{keys}")


def one_case(study, rate=1.0, **keywords):
    return solver_cases(study, [[rate]], "train", **keywords)[0]
