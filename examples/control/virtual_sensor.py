"""Recover a plate's temperature field, its conductivity and its film coefficient from 4 sensors.

    python examples/control/virtual_sensor.py [BUNDLE] [PICTURE]

The plant is the finite-element model. The observer starts 30 K off, with both parameters 30% off.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import podstep
import podstep_builder
from podstep_builder.problems import plate

DEMO = Path(__file__).parents[2] / "artifacts" / "demo.podstep"
TRUE = {"conductivity": 30.0, "film": 20.0}
GUESS = {"conductivity": 39.0, "film": 14.0}
NOISE = 0.2  # K


def observe(bundle=DEMO, seed=0):
    """Return the sensors' places, and a record of each quantity at each of 100 steps."""
    model, rng = podstep.load(bundle), np.random.default_rng(seed)
    sensors = podstep_builder.place_sensors(bundle, 4)
    nodes = [sensor["node"] for sensor in sensors]
    observer = podstep.Observer(model, GUESS, sensors=sensors, noise=NOISE, estimate=True)

    half_step = plate.stepper(TRUE, model.dt / 2)
    temperature = np.full(len(model.points), plate.AMBIENT + 30)
    log = []
    for powers in np.repeat(rng.uniform(0, 40, (5, 2)), 20, axis=0):
        temperature = half_step(half_step(temperature, powers), powers)
        observer.step(powers, temperature[nodes] + rng.normal(0, NOISE, 4))
        log.append(
            {
                "time": observer.time,
                "field": observer.field(),
                "error": observer.field() - temperature,
                "std": observer.field_std(),
                "parameters": list(observer.parameters.values()),
                "parameter_std": list(observer.parameter_std.values()),
            }
        )
    return model.points, nodes, {key: np.array([row[key] for row in log]) for key in log[0]}


def draw(points, nodes, log, picture):
    figure = Figure(figsize=(12, 3.4), layout="constrained")
    field, errors, parameters = figure.subplots(1, 3)
    figure.colorbar(
        field.tricontourf(*points.T, log["field"][-1], 14, cmap="inferno"), label="temperature in K"
    )
    field.plot(*points[nodes].T, "o", color="cyan", markeredgecolor="k", clip_on=False)
    field.set(title="Last estimate, and the sensors", xlabel="m", ylabel="m", aspect="equal")
    for key, label in [("error", "true error"), ("std", "stated standard deviation")]:
        errors.semilogy(log["time"], np.sqrt(np.mean(log[key] ** 2, axis=1)), label=label)
    errors.set(title="Field, root mean square", xlabel="time in s", ylabel="temperature in K")
    for i, (name, true) in enumerate(TRUE.items()):
        off, band = (
            100 * (log["parameters"][:, i] / true - 1),
            200 * log["parameter_std"][:, i] / true,
        )
        parameters.plot(log["time"], off, label=name)
        parameters.fill_between(log["time"], off - band, off + band, alpha=0.25)
    parameters.set(title="Parameters, ± 2 standard deviations", xlabel="time in s", ylim=(-5, 5))
    parameters.set_ylabel("error in %")
    errors.legend(), parameters.legend(), parameters.grid()
    figure.savefig(picture, dpi=100)


def main(bundle=DEMO, picture="virtual_sensor.png"):
    # Errors last for many steps, so it takes several runs to judge the standard deviations.
    runs = [observe(bundle, seed) for seed in range(5)]
    draw(*runs[0], picture)
    logs = {key: np.array([log[key] for _, _, log in runs]) for key in runs[0][2]}
    field = np.sqrt(np.mean(logs["error"][:, -1] ** 2, axis=1)).max()
    parameters = abs(logs["parameters"][:, -1] / list(TRUE.values()) - 1).max()
    within = np.mean(abs(logs["error"]) < 2 * logs["std"])
    print(
        f"At the end of the worst of 5 runs: field {field:.3f} K RMS, parameters {parameters:.2%}"
    )
    print(f"The truth lies within 2 standard deviations {within:.1%} of the time")
    return field, parameters, within


if __name__ == "__main__":
    main(*sys.argv[1:])
