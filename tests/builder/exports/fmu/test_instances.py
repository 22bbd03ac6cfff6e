"""Saved states, the order of calls, failures and the trust signal."""

import ctypes
import re
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from fmpy.fmi1 import FMICallException

from fmu_host import Built, Host
from podstep_builder.exports.fmu.binaries import fmi_headers
from synthetic import surrogate_of_kind


def refused(host, action, message):
    """The call fails, says why, and changes nothing."""
    before = host.save()
    with pytest.raises(FMICallException) as caught:
        action()
    assert caught.value.status == 3
    assert re.search(message, host.log[-1]), host.log[-1]
    assert host.save() == before


def carry_on(host):
    for span in (0.2, 0.9, 0.4):
        host.step(span)
    return [host["state_time"], *host["coefficients"]]


def test_a_saved_state_carries_on_in_this_instance_and_in_another(clocked):
    host = clocked.started(p0=2, u0=7, u1=3)
    host.slope("u1", 1.5)
    host.step(0.85)
    saved, expected = host.save(), carry_on(host)
    host.step(3.3, p0=9, u0=30)
    for other in (host, Host(clocked)):
        other.restore(saved)
        assert (other["p0"], other["u0"], other["time"]) == (2, 7, 0.85)
        assert carry_on(other) == expected


def test_a_damaged_or_foreign_state_is_refused(driven, clocked):
    host = clocked.started()
    saved = host.save()
    flipped = saved[:20] + bytes([saved[20] ^ 1]) + saved[21:]
    for bad in (saved[:-1], flipped, driven.started().save().ljust(len(saved))):
        refused(host, partial(host.restore, bad), "damaged, or are the state of another FMU")


def test_instances_share_nothing(driven):
    expected = [carry_on(driven.started(p0=p0)) for p0 in (2, 9)]
    hosts = [driven.started(p0=p0) for p0 in (2, 9)]
    assert [carry_on(host) for host in hosts] == expected
    assert expected[0] != expected[1]


def test_reset_gives_the_start_values_of_the_description(clocked):
    host = clocked.started(5.0, p0=2, u0=99, average_inputs=True)
    carry_on(host)
    host.fmu.terminate()
    host.fmu.reset()
    assert host.save() == Host(clocked).save()
    for variable in clocked.description.modelVariables:
        if variable.start is not None:
            starts = [float(word) for word in variable.start.replace("false", "0").split()]
            assert np.ravel(host[variable.name]).tolist() == starts


def test_calls_out_of_order_are_refused(driven):
    host = Host(driven)
    refused(host, lambda: host.step(1), "DoStep is not allowed before initialization")
    refused(host, lambda: host["y0"], "'y0' has no value before")
    host.enter()
    refused(host, lambda: host.step(1), "not allowed during initialization")
    host.fmu.exitInitializationMode()
    refused(host, host.enter, "not allowed after initialization")
    refused(host, lambda: host.set(initial_given=True), "cannot be set any more")
    refused(host, lambda: host.set(y0=1), "'y0' cannot be set")
    host.fmu.terminate()
    refused(host, lambda: host.step(1), "not allowed after termination")
    assert 280 < host["y0"] < 310


def test_wrong_arguments_are_refused(driven):
    host = driven.started(stop=10.0)
    fmu, u0 = host.fmu, host.variables("u0")[0].valueReference
    set_real = fmu.setReal if driven.version == 2 else fmu.setFloat64
    refused(host, lambda: set_real([u0, 99999], [1, 2]), "value reference 99999")
    refused(host, lambda: fmu.getBoolean([u0]), "No variable of this type")
    refused(host, lambda: fmu.getString([u0]), "no variable has this type")
    refused(host, lambda: fmu.getDirectionalDerivative([1], [1], [1]), "is not supported")
    refused(host, lambda: fmu.setDebugLogging(True, ["all"]), "no log category 'all'")
    for span in (-1, np.nan, np.inf):
        refused(host, partial(host.step, span), "The step is")
    refused(host, lambda: fmu.doStep(0.1, 1), "starts at 0.1, but the FMU is at 0")
    refused(host, lambda: host.step(11), "after the stop time 10")
    if driven.version == 2:
        refused(host, lambda: host.set(temperature_first=2101), "from 1 to 2100")
    else:
        field = host.variables("temperature")[0].valueReference
        refused(host, lambda: fmu.getFloat64([field], 5), "2100 values, not 5")


def test_a_description_of_another_fmu_is_refused(driven, clocked):
    with pytest.raises(Exception, match="Failed to instantiate"):
        Host(driven, clocked.description.guid)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("u1", np.nan, "The input 'u1' is nan"),
        ("u0", 1e300, r"The input 'u0' is 1e\+300. Give a finite float32"),
        ("p0", np.inf, "The parameter 'p0' is inf"),
        ("p1", -1, "The parameter 'p1' is -1 .* cannot take"),
    ],
)
def test_a_bad_value_fails_the_step_until_it_is_corrected(driven, name, value, message):
    host = driven.started()
    good = host[name]
    host.set(**{name: value})
    refused(host, lambda: host.step(0.1), message)
    host.set(**{name: good})
    assert carry_on(host) == carry_on(driven.started())


def test_a_step_that_diverges_part_way_is_undone(driven):
    host = driven.started()
    host.set(p0=300)
    refused(host, lambda: host.step(500), r"would not be finite after step [1-9]")


def test_each_doubt_sets_its_bit_and_warns_once(clocked):
    host = clocked.started()
    host.step(1)
    assert (host["trust_status"], host.log) == (0, [])
    for values, status in [({"u0": 41}, 2), ({"u0": 42}, 2), ({"u0": 40}, 0), ({"p0": 10.5}, 1)]:
        host.step(0.5, **values)
        assert host["trust_status"] == status
    host.step(22, p0=10)
    assert host["trust_status"] == 0
    host.step(0.5)
    host.step(0.5)
    assert host["trust_status"] == 4
    assert [message.partition(" The results")[0] for message in host.log] == [
        "The input 'u0' is 41 W, outside the trained range 0 to 40 W.",
        "The parameter 'p0' is 10.5 W/(m K), outside the trained range 1 to 10 W/(m K).",
        "The time is outside the trained range 0 to 25 s.",
    ]


def test_a_start_outside_training_is_flagged_at_once(driven):
    host = driven.started(initial_coefficients=[50, 0, 0])
    assert host["trust_status"] == 8
    assert [message[:35] for message in host.log] == ["The initial coefficients are unlike"]
    assert driven.started(p1=11)["trust_status"] == 1


def test_a_state_that_strays_by_itself_is_flagged(version, tmp_path):
    surrogate = surrogate_of_kind("linear", parameters=0, nodes=10)
    start = surrogate.stepper.learned_start(np.zeros(0))
    surrogate = replace(surrogate, state_bounds=np.array([start - 1e-3, start + 1e-3]))
    host = Built(surrogate, tmp_path, version, field=False).started()
    assert host["trust_status"] == 0
    host.step(2)
    assert (host["trust_status"], len(host.log)) == (8, 1)
    assert host.log[0].startswith("The state is outside the trained range at step 1.")


def test_the_host_can_silence_warnings(driven):
    host = driven.started()
    host.fmu.setDebugLogging(False, ["logStatusWarning"])
    host.step(1, u0=50)
    assert (host["trust_status"], host.log) == (2, [])


def test_every_function_of_the_standard_is_exported(driven):
    header = (fmi_headers() / f"fmi{driven.version}Functions.h").read_text()
    names = re.findall(r"_Export +fmi\w+TYPE +(fmi\w+);", header)
    library = ctypes.CDLL(str(driven.library))
    assert len(names) == {2: 44, 3: 75}[driven.version]
    assert [name for name in names if not hasattr(library, name)] == []
