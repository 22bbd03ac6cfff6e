"""What a build measures for the trust signal and the observer, against runs that it never saw."""

import numpy as np
import pytest

import podstep
import podstep_builder
from compiled import Compiled
from podstep.bundle import open_bundle

pytestmark = pytest.mark.filterwarnings("ignore::podstep.ExtrapolationWarning")
X = np.linspace(0, 1, 40)
WAVES = np.arange(1, 13)
SHAPES = np.sin(np.pi * np.outer(WAVES, X))


def heated(rate, powers, start=0.0):
    """A rod with cold ends, solved exactly in its sines. The start is in those too."""
    decay = np.exp(-0.02 * rate * WAVES**2)
    amplitudes = [start + np.zeros(len(WAVES))]
    for power in powers:
        amplitudes.append(decay * amplitudes[-1] + (1 - decay) * power * np.sin(WAVES) / WAVES**2)
    return 300 + np.array(amplitudes) @ SHAPES


def random_runs(seed, count):
    rng = np.random.default_rng(seed)
    rates, powers = rng.uniform(1, 2, count), np.repeat(rng.uniform(0, 10, (count, 8)), 5, axis=1)
    return rates, powers, np.array(list(map(heated, rates, powers)))


@pytest.fixture(scope="module")
def driven(tmp_path_factory):
    rates, powers, snapshots = random_runs(0, 30)
    return podstep_builder.build(
        snapshots,
        tmp_path_factory.mktemp("driven"),
        parameters={"rate": rates},
        inputs={"power": powers},
        outputs={"probe": {"node": 12}},
        rank=4,
        effort="quick",
    ).bundle


@pytest.fixture(scope="module")
def free(tmp_path_factory):
    rates = np.linspace(1, 2, 15)
    snapshots = [heated(rate, np.zeros(30), 1 / WAVES**2) for rate in rates]
    folder = tmp_path_factory.mktemp("free")
    return podstep_builder.build(
        snapshots, folder, parameters={"rate": rates}, effort="quick"
    ).bundle


def test_the_stated_truncation_is_that_of_new_runs(driven):
    model, surrogate, snapshots = (
        podstep.load(driven),
        open_bundle(driven).surrogate,
        random_runs(1, 40)[2],
    )
    lost = np.sqrt(np.mean((model.reconstruct(model.project(snapshots)) - snapshots) ** 2, (0, 1)))
    np.testing.assert_allclose(surrogate.space.truncation, lost, rtol=0.5, atol=0.05 * lost.max())
    assert surrogate.output_truncation == pytest.approx(surrogate.space.truncation[12])


def test_without_readings_the_deviations_cover_the_models_own_error(driven):
    model, ratios = podstep.load(driven), []
    for rate, powers, snapshots in zip(*random_runs(2, 6), strict=True):
        observer = podstep.Observer(model, rate, sensors="probe", noise=1, initial_noise=0)
        for power, snapshot in zip(powers, snapshots[1:], strict=True):
            observer.predict(power)
            ratios.append((observer.field() - snapshot)[1:-1] / observer.field_std()[1:-1])
    assert 0.2 < np.sqrt(np.mean(np.square(ratios))) < 1.2


def test_a_driven_model_trusts_its_own_states_and_no_colder_or_rougher_one(driven):
    model = podstep.load(driven)
    rates, powers, snapshots = random_runs(3, 20)
    rates, powers = rates.clip(1.1, 1.9)[:, None], powers.clip(0.2, 9.8)[..., None]
    assert not model.rollout(rates, powers, initial=snapshots[:, 20]).status.any()
    assert model.rollout(1.1, model.inputs[0].maximum).status == 0
    assert model.start(1.5, initial=300 - 0.35 * (snapshots.max(axis=(0, 1)) - 300)).status == 8
    assert model.start(1.5, initial=300 + 0.3 * SHAPES[-1]).status == 8


def test_a_free_model_flags_a_start_before_it_errs_tenfold_in_python_and_in_c(free, tmp_path):
    model, c = podstep.load(free), Compiled(open_bundle(free).surrogate, tmp_path)
    true = heated(1.4, np.zeros(30), 1 / WAVES**2)
    size = np.linalg.norm(true - true[0])
    for wave in (0, 3, 11):
        change = heated(1.4, np.zeros(30), np.eye(12)[wave]) - 300
        # Were the model blind to the change, that alone would be ten times its stated error.
        change *= 10 * model.accuracy.max * size / np.linalg.norm(change)
        for share, expected in [(0, 0), (1, 8)]:
            start = true[0] + share * change[0]
            assert model.start(1.4, initial=start).status == expected
            assert c("start_from_field", c.sim(), [1.4], start.tolist()) == expected
