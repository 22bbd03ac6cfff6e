import pytest

from podstep_builder.adaptive.linearity import gather_sparingly, linear_inputs
from studies import write_study

SOURCES = "".join(f"inputs.q{i}.range = [0, 1]\n" for i in range(7))
STUDY = f"""
solver.function = "solver.py:solve"
time = {{ step = 1, steps = 50 }}
inputs.flow.range = [1, 2]
{SOURCES}"""
SOLVER = """
import numpy as np

def solve(inputs):
    x = np.zeros(7)
    for flow, *powers in inputs:
        yield x
        x = x + 0.1 * (np.array(powers) + {})
"""


@pytest.mark.parametrize(
    ("rest", "runs", "said"),
    [
        ("flow - x", 16 + 3, "linear in the inputs, so 19 training runs were solved and not 64"),
        ("-flow * x", 8 + 14 + 17, "other than `flow`, so 39"),
        ("flow - x**3", 64 + 7, None),
    ],
)
def test_only_inputs_that_prove_linear_save_runs(tmp_path, rest, runs, said):
    ensemble = gather_sparingly(write_study(tmp_path, STUDY, SOLVER.format(rest)), 1e-4, jobs=1)
    assert sum(run.role == "train" for run in ensemble.runs) == runs
    assert said in ensemble.notes[-1] if said else not ensemble.notes


def test_inputs_that_multiply_each_other_do_not_both_count_as_linear():
    def test(groups):
        return [not {0, 7} <= {*group} for group in groups]

    assert linear_inputs(8, test).tolist() == [0, 1, 2, 3]
