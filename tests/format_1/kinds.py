"""One small bundle of each kind that format 1 could hold, and what was observed of each.

The files beside this one were written by running it on commit 7120bd3. Never write them again.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import podstep

FOLDER = Path(__file__).parent
KINDS = ["linear", "network", "clock", "memory", "schedule", "interpolation", "fields"]
KINDS += ["float64", "no_field", "paper"]


def case_of(model):
    """Return parameters, and inputs with a row for each of 13 times."""
    shares = np.random.default_rng(0).uniform(0.2, 0.8, (13, len(model.inputs)))
    low, high = np.reshape([(u.minimum, u.maximum) for u in model.inputs], (-1, 2)).T
    return [0.6 * p.minimum + 0.4 * p.maximum for p in model.parameters], low + shares * (
        high - low
    )


def observed(model, with_field):
    """Return the results of a run, of its derivatives, and of an observer that follows it."""
    parameters, inputs = case_of(model)
    run = model.rollout(parameters, inputs if model.inputs else None, steps=12)
    sim, outputs = model.start(parameters), np.asarray(run.outputs)
    guess = 1.05 * np.array(parameters)
    observer = podstep.Observer(model, guess, sensors=["near", "far"], noise=0.01, estimate=True)
    for k in range(12):
        sim.step(inputs[k], next_inputs=inputs[k + 1])
        observer.step(inputs[k], outputs[k + 1], next_inputs=inputs[k + 1])
    lin = sim.linearize(inputs[12])
    return {
        "coefficients": run.coefficients,
        "outputs": outputs,
        "field": run.field(steps=-1) if with_field else 0,
        "status": int(run.status),
        "state": sim.get_state().state,
        "derivatives": np.hstack([lin.A, lin.B, lin.B_parameters]),
        "estimate": [*np.asarray(observer.outputs), *observer.parameters.values()],
        "deviations": [*np.asarray(observer.output_std), *observer.parameter_std.values()],
    }


def write(kind, scratch):
    from podstep_builder import build, export
    from toy_systems import DT, bump, heat, random_steps, wave

    rng, values = (
        np.random.default_rng(0),
        np.linspace(0.1, 0.2, 2 if kind == "interpolation" else 6),
    )
    signals = [random_steps(rng, 41) for _ in values]
    unnamed = np.cumsum(rng.normal(size=40))
    sources = {
        "clock": lambda u: lambda k, t, x: bump(0.3) * np.sin(2 * np.pi * t / 0.2),
        "schedule": lambda u: lambda k, t, x: bump(0.3) * unnamed[k] + bump(0.7) * u[k, 0],
        "interpolation": lambda u: lambda k, t, x: bump(0.3),
        "network": lambda u: lambda k, t, x: 9 * bump(0.3) * u[k, 0] - 3 * x**3,
    }
    source = sources.get(kind, lambda u: lambda k, t, x: bump(0.3) * u[k, 0])
    runs = np.array([heat(value, 40, source(u)) for value, u in zip(values, signals, strict=True)])
    if kind == "memory":
        runs = np.array([wave(5 * value, 40, bump(0.5, 0.3), 0.5) for value in values])
    data = {"snapshots": runs, "times": DT * np.arange(41), "parameters": values[:, None]}
    if kind not in ("clock", "memory", "interpolation"):
        data["inputs"] = np.array(signals)
    if kind == "fields":
        data |= {"temperature": data.pop("snapshots"), "flux": 50 * np.gradient(runs, axis=2)}
    np.savez(scratch / f"{kind}.npz", **data)
    tables = {"network": "width = 6", "memory": "memory = 1", "paper": "[paper]\nepochs = 3"}
    study = scratch / f"{kind}.toml"
    study.write_text(f'[data]\nfile = "{kind}.npz"\n[fit]\n{tables.get(kind, "")}\n')
    of = {"field": "temperature"} if kind == "fields" else {}
    result = build(
        study,
        scratch / kind,
        rank=4,
        effort="quick",
        paper=kind == "paper",
        precision="float64" if kind == "float64" else "float32",
        outputs={"near": {"node": 9, **of}, "far": {"node": 20, **of}},
    )
    export(result.bundle, "bundle", FOLDER / f"{kind}.podstep", field=kind != "no_field")
    model = podstep.load(FOLDER / f"{kind}.podstep")
    return observed(model, kind != "no_field")


if __name__ == "__main__":
    warnings.simplefilter("ignore", podstep.ExtrapolationWarning)
    with tempfile.TemporaryDirectory() as folder:
        results = {kind: write(kind, Path(folder)) for kind in sys.argv[1:] or KINDS}
    flat = {f"{kind}/{name}": x for kind, each in results.items() for name, x in each.items()}
    np.savez_compressed(FOLDER / "observed.npz", **flat)
