import runpy
from pathlib import Path

import numpy as np
import pytest

EXAMPLES = Path(__file__).parents[2] / "examples" / "control"


def test_the_virtual_sensor_recovers_the_field_and_the_parameters(tmp_path):
    example = runpy.run_path(EXAMPLES / "virtual_sensor.py")
    field, parameters, within = example["main"](picture=tmp_path / "picture.png")
    assert field < 0.2 and parameters < 0.03 and 0.9 <= within < 0.9999
    assert (tmp_path / "picture.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_controller_settles_and_respects_its_limits(tmp_path):
    pytest.importorskip("casadi")
    example = runpy.run_path(EXAMPLES / "mpc.py")
    temperatures, powers = example["main"](picture=tmp_path / "picture.png")
    misses = temperatures[:, example["CENTRE"]] - example["REFERENCE"]
    assert np.abs(misses[example["SETTLED"]]).max() < 1
    # Both kinds of limit are reached, so the controller had to mind them.
    assert temperatures.max() == pytest.approx(example["CAP"], abs=1)
    assert (powers.min(), powers.max()) == pytest.approx((0, 40), abs=0.01)
    assert (tmp_path / "picture.png").read_bytes().startswith(b"\x89PNG")
