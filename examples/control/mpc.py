"""Steer a plate's centre to a reference, under heater limits and a cap on the hottest point.

    python examples/control/mpc.py [BUNDLE] [PICTURE]

The plant is the finite-element model. The controller sees only four noisy sensors, through an
observer that starts with both parameters 30% off. No sensor lies at the centre.
"""

import sys
import tempfile
from pathlib import Path

import casadi as ca
import numpy as np
from matplotlib.figure import Figure

import podstep
import podstep_builder
from podstep_builder.problems import plate

DEMO = Path(__file__).parents[2] / "artifacts" / "demo.podstep"
TRUE = {"conductivity": 30.0, "film": 20.0}
GUESS = {"conductivity": 39.0, "film": 14.0}
NOISE, CAP, MOST_POWER = 0.2, 425.0, 40.0  # K, K, W
REFERENCE = np.repeat([370.0, 350.0], [60, 40])  # K, at each step
SETTLED = np.r_[50:60, 90:100]  # the last 20 s at each level
HORIZON = 10  # steps

POINTS = plate.mesh().p.T
CENTRE = int(np.linalg.norm(POINTS - 0.05, axis=1).argmin())
# The hottest point is near a heater, so the cap need hold only there.
HOT = np.flatnonzero(np.linalg.norm(POINTS[:, None] - plate.HEATERS, axis=2).min(axis=1) < 0.006)


def controller(defect, watched):
    """Return a function from (state, parameters, reference, last powers) to (powers, CPU seconds).

    `defect(state, parameters, powers, next_state)` is zero for a step that the model would take,
    and `watched(state)` gives the temperature at the centre, then at the hot nodes.
    """
    opti, size = ca.Opti(), watched.size1_in(0)
    states, powers = opti.variable(size, HORIZON), opti.variable(2, HORIZON)
    excess = opti.variable(1, HORIZON)  # The cap is soft, so that noise cannot make it infeasible.
    given = now, parameters, reference, last = [opti.parameter(n) for n in (size, 2, 1, 2)]
    seen, moves = watched(states), ca.diff(ca.horzcat(last, powers), 1, 1)
    opti.minimize(
        ca.sumsqr(seen[0, :] - reference) + 0.1 * ca.sumsqr(moves) + 1e3 * ca.sum2(excess)
    )
    opti.subject_to(
        ca.vec(defect(ca.horzcat(now, states[:, :-1]), parameters, powers, states)) == 0
    )
    opti.subject_to(ca.vec(seen[1:, :] - ca.repmat(excess, len(HOT))) <= CAP)
    opti.subject_to([opti.bounded(0, ca.vec(powers), MOST_POWER), excess >= 0])
    ipopt = {"print_level": 0, "sb": "yes", "tol": 1e-5, "mu_strategy": "adaptive"}
    opti.solver("ipopt", {"expand": True, "print_time": False, "record_time": True}, ipopt)

    def decide(*values):
        for symbol, value in zip(given, values, strict=True):
            opti.set_value(symbol, value)
        opti.set_initial(states, ca.repmat(values[0], 1, HORIZON))
        solution = opti.solve()
        return solution.value(powers)[:, 0].clip(0, MOST_POWER), solution.stats()["t_proc_total"]

    return decide


def reduced_model(bundle):
    """Return the two functions that `controller` takes, from the export."""
    with tempfile.TemporaryDirectory() as folder:
        files = podstep_builder.export(bundle, "casadi", Path(folder, "plate.casadi"))
        step, _, _, field = (ca.Function.load(str(file)) for file in files)
    x, after = ca.SX.sym("x", step.size1_in("state")), ca.SX.sym("y", step.size1_in("state"))
    p, u = ca.SX.sym("p", 2), ca.SX.sym("u", 2)
    miss = after - step(state=x, parameters=p, inputs=u)["next_state"]
    watched = field(x)[[CENTRE, *HOT]]
    return ca.Function("defect", [x, p, u, after], [miss]), ca.Function("watched", [x], [watched])


def steer(bundle=DEMO, seed=0):
    """Return the plant's temperatures, the powers and the seconds of each solve, at each step."""
    model, rng = podstep.load(bundle), np.random.default_rng(seed)
    sensors = podstep_builder.place_sensors(bundle, 4)
    nodes = [sensor["node"] for sensor in sensors]
    observer = podstep.Observer(model, GUESS, sensors=sensors, noise=NOISE, estimate=True)
    decide = controller(*reduced_model(bundle))

    half_step = plate.stepper(TRUE, model.dt / 2)
    temperature, powers, log = np.full(len(POINTS), plate.AMBIENT), np.zeros(2), []
    for reference in REFERENCE:
        observer.correct(temperature[nodes] + rng.normal(0, NOISE, 4))
        estimate = observer.get_state()
        powers, seconds = decide(estimate.state, estimate.parameters, reference, powers)
        observer.predict(powers)
        temperature = half_step(half_step(temperature, powers), powers)
        log.append((temperature, powers, seconds))
    return [np.array(column) for column in zip(*log, strict=True)]


def draw(temperatures, powers, picture):
    figure = Figure(figsize=(8, 5), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    edges = 2.0 * np.arange(len(powers) + 1)
    top.plot(edges[1:], temperatures.max(axis=1), "C3", label="hottest point")
    top.axhline(CAP, color="C3", linestyle=":", label="cap")
    top.plot(edges[1:], temperatures[:, CENTRE], "C0", label="centre")
    top.stairs(REFERENCE, edges, baseline=None, color="C0", linestyle=":", label="reference")
    for i, column in enumerate(powers.T):
        bottom.stairs(column, edges, baseline=None, color=f"C{i + 1}", label=f"heater {i + 1}")
    top.set(ylabel="temperature in K", title="The finite-element plant under control")
    bottom.set(ylabel="power in W", xlabel="time in s")
    top.legend(loc="lower right", ncols=2), bottom.legend()
    figure.savefig(picture, dpi=100)


def main(bundle=DEMO, picture="mpc.png"):
    temperatures, powers, seconds = steer(bundle)
    draw(temperatures, powers, picture)
    misses = abs(temperatures[:, CENTRE] - REFERENCE)
    print(f"Off the reference in the last 20 s at each level: {misses[SETTLED].max():.2f} K")
    print(f"Hottest point: {temperatures.max():.2f} K, under a cap of {CAP:g} K")
    print(f"Median solve: {1e3 * np.median(seconds):.0f} ms")
    return temperatures, powers


if __name__ == "__main__":
    main(*sys.argv[1:])
