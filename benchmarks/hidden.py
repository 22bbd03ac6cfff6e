"""Systems seen through a few probes, beside nfoursid and jax-sysid.

    python benchmarks/hidden.py [CASE ...] [--tool nfoursid|jax-sysid] [--data FOLDER]

A peer needs only itself installed. The cases `silverbox` and `tanks` are the measured records of
nonlinearbenchmark.org, read from FOLDER/silverbox/SNLS80mV.mat and FOLDER/tanks/dataBenchmark.csv.
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from scipy.io import loadmat
from scipy.linalg import expm

SETTLING = 50
"""The samples that the measured benchmarks leave out, for finding the state."""


def levels(rng, runs, times, inputs, dwell):
    held = np.cumsum(rng.random((runs, times, inputs)) < 1 / dwell, axis=1)
    return np.take_along_axis(rng.random((runs, times + 1, inputs)), held, axis=1)


def late(signal, steps):
    return np.pad(signal, (steps, 0))[: len(signal)]


def marched(a, b, inputs, dt):
    n, m = b.shape
    step, states = expm(dt * np.block([[a, b], [np.zeros((m, n + m))]]))[:n], [np.zeros(n)]
    for row in inputs[:-1]:
        states.append(step @ np.r_[states[-1], row])
    return np.array(states)


def noisy(rng, outputs, share):
    return outputs + share * outputs.std(axis=1, keepdims=True) * rng.normal(size=outputs.shape)


def exchanger(_):
    """A heated pipe of 40 states. Its inlet is 35 steps upstream. One record, with 1% of noise."""
    rng, eye = np.random.default_rng(0), np.eye(20)
    a = np.block(
        [[1.5 * (np.eye(20, k=-1) - eye) - 0.1 * eye, 0.1 * eye], [0.03 * eye, -0.035 * eye]]
    )
    b = np.zeros((40, 2))
    b[0, 0], b[22:30, 1] = 1.5, 0.1

    def record(times):
        u = levels(rng, 1, times, 2, 25)
        states = marched(a, b, np.column_stack([late(u[0, :, 0], 35), u[0, :, 1]]), 1.0)
        return {"snapshots": states[None][..., [19, 32]], "inputs": u}

    train = record(3000)
    return train | {"snapshots": noisy(rng, train["snapshots"], 0.01)}, record(1500)


def beam(_):
    """Eight modes of a beam whose stiffness is a parameter, seen by one accelerometer. 20 runs."""
    rng, n = np.random.default_rng(1), np.arange(1, 9)
    pushed, seen = np.sin(0.3 * np.pi * n), np.sin(0.43 * np.pi * n)

    def runs(stiffness):
        u, outputs = 2 * levels(rng, len(stiffness), 400, 1, 3) - 1, []
        for k, force in zip(stiffness, u, strict=True):
            w = k**0.5 * n**2
            a = np.block([[np.zeros((8, 8)), np.eye(8)], [-np.diag(w**2), -np.diag(0.06 * w)]])
            b = np.r_[np.zeros(8), pushed][:, None]
            outputs.append((marched(a, b, force, 0.04) @ a[8:].T + force * pushed) @ seen)
        return {
            "snapshots": np.array(outputs)[..., None],
            "inputs": u,
            "parameters": stiffness[:, None],
        }

    return runs(np.linspace(0.8, 1.2, 20)), runs(rng.uniform(0.82, 1.18, 5))


def reactor(_):
    """The temperature of an exothermic stirred tank, cooled 6 steps late, with 0.5% of noise."""
    rng = np.random.default_rng(2)

    def record(times):
        u, (left, heat), seen = levels(rng, 1, times, 1, 20), (0.97, 310.0), []
        for coolant in 285 + 17 * late(u[0, :, 0], 6):
            seen.append(heat)
            for _ in range(20):
                rate = 7.2e10 * np.exp(-8750 / heat) * left
                left += 0.005 * (1 - left - rate)
                heat += 0.005 * (350 - heat + 209 * rate + 2.09 * (coolant - heat))
        return {"snapshots": np.reshape(seen, (1, -1, 1)), "inputs": u}

    train = record(2500)
    return train | {"snapshots": noisy(rng, train["snapshots"], 0.005)}, record(1000)


def measured(u, y):
    return {"snapshots": y[None, :, None], "inputs": u[None, :, None]}


def silverbox(data):
    saved = loadmat(data / "silverbox/SNLS80mV.mat")
    parts = slice(40650, 105712), slice(105712, 127400)
    return [measured(saved["V1"][0, part], saved["V2"][0, part]) for part in parts]


def tanks(data):
    path = data / "tanks/dataBenchmark.csv"
    table = np.genfromtxt(path, delimiter=",", skip_header=1, usecols=range(4))
    return measured(table[:, 0], table[:, 2]), measured(table[:, 1], table[:, 3])


def with_podstep(train, test):
    import podstep
    import podstep_builder

    with tempfile.TemporaryDirectory() as folder:
        arrays = {name: value for name, value in train.items() if name != "snapshots"}
        model = podstep.load(
            podstep_builder.build(train["snapshots"], folder, dt=1.0, jobs=1, **arrays).bundle
        )
        true = test["snapshots"]
        steps = true.shape[1] - 1
        run = model.rollout(test.get("parameters"), test["inputs"], steps=steps, initial=true[:, 0])
        found = model._loaded.description.provenance["choices"]["description"]
        yield f"{found}; it claims {model.accuracy.mean:.1e}", run.field()


def standardised(train, test):
    """Return a peer's training record and test inputs, and how to scale its outputs back.

    Neither peer takes parameters, so each gets the middle run.
    """
    u, y = (train[name][len(train[name]) // 2] for name in ("inputs", "snapshots"))
    inputs = [(x - u.mean(axis=0)) / u.std(axis=0) for x in (u, test["inputs"])]
    return inputs[0], (y - y.mean(axis=0)) / y.std(axis=0), inputs[1], y.std(axis=0), y.mean(axis=0)


def with_nfoursid(train, test):
    import pandas as pd
    from nfoursid.nfoursid import NFourSID

    u, y, fresh, size, mean = standardised(train, test)
    table, m = pd.DataFrame(np.hstack([u, y])).rename(columns=str), u.shape[1]
    found = NFourSID(table, [*table.columns[m:]], [*table.columns[:m]], min(60, len(u) // 12))
    found.subspace_identification()
    for order in (2, 4, 8, 16, 30, 50):
        if order < found.num_block_rows:
            s = found.system_identification(rank=order)[0]
            x, outputs = np.zeros((len(fresh), order)), []
            for row in fresh.swapaxes(0, 1):
                outputs.append(x @ s.c.T + row @ s.d.T)
                x = x @ s.a.T + row @ s.b.T
            yield f"order {order}", mean + size * np.stack(outputs, axis=1)


def with_jax_sysid(train, test):
    import jax.numpy as jnp
    from jax_sysid.models import Model

    u, y, fresh, size, mean = standardised(train, test)
    rng, n, m, r, width = np.random.default_rng(0), 8, u.shape[1], y.shape[1], 16

    def step(x, u, p):
        return p[0] @ x + p[1] @ u + p[5] @ jnp.tanh(p[2] @ x + p[3] @ u + p[4])

    model = Model(n, r, m, state_fcn=step, output_fcn=lambda x, u, p: p[6] @ x + p[7] @ u)
    shapes = (n, m), (width, n), (width, m), (width,), (n, width), (r, n), (r, m)
    model.init(params=[0.5 * np.eye(n), *(0.1 * rng.normal(size=shape) for shape in shapes)])
    model.loss(rho_x0=1e-4, rho_th=1e-4)
    model.optimization(adam_epochs=500, lbfgs_epochs=1000, iprint=-1)
    model.fit(y, u)
    outputs = [model.predict(model.x0, inputs)[0] for inputs in fresh]
    yield f"order {n}, {width} units", mean + size * np.array(outputs)


CASES = {case.__name__: case for case in (exchanger, beam, reactor, silverbox, tanks)}
TOOLS = {"podstep": with_podstep, "nfoursid": with_nfoursid, "jax-sysid": with_jax_sysid}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES)[:3])
    parser.add_argument("--tool", choices=TOOLS, default="podstep")
    parser.add_argument("--data", type=Path)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.cases:
        (train, test), began, scores = CASES[name](arguments.data), time.process_time(), []
        true = test["snapshots"][:, SETTLING:]
        for found, predicted in TOOLS[arguments.tool](train, test):
            rmse = np.sqrt(np.mean((predicted[:, SETTLING:] - true) ** 2))
            scores.append((np.nan_to_num(rmse, nan=np.inf), found))
        (rmse, found), seconds = min(scores), time.process_time() - began
        spread = np.sqrt(true.var(axis=1).mean())
        print(
            f"{name}: RMSE {rmse:.3g}, {rmse / spread:.1e} of the spread, {seconds:.0f} s: {found}",
            flush=True,
        )
