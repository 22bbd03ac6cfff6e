"""How often the outputs of fresh runs lie within their bands, and how wide those are.

    python benchmarks/bands.py [NAME ...]

Each model is built with default options, and has probes at up to three nodes.
"""

import argparse
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from solved import solved

import podstep
import podstep_builder

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import dynamic_systems
import probed_systems
from probed_systems import X, delayed, levels, masses, rod

FRESH = 50
EXAMPLES = ("advection1d", "advection2d", "nonaffine", "burgers", "porous", "plate")
BY_MOVEMENT = (1.0, 0.75, 0.5)
"""The probes are at these quantiles of the nodes, by how far each moves."""


def example(name):
    runs = solved(name, "fresh")
    inputs = runs.inputs if runs.inputs.size else None
    return name, {"snapshots": runs.snapshots, "parameters": runs.parameters, "inputs": inputs}


def drawn(make, runs):
    return make(runs, 0), make(FRESH, 1)


def driven(system, trained=None):
    trained = levels(12, 81) if trained is None else trained
    fresh = levels(FRESH, *trained.shape[1:], seed=1)
    return [
        dynamic_systems.arrays(system(u), probed_systems.DT, inputs=u) for u in (trained, fresh)
    ]


def fins():
    def solve(m):
        return {"snapshots": np.cosh(m * np.linspace(1, 0, 50)) / np.cosh(m), "parameters": m}

    return solve(np.linspace(1, 3, 20)[:, None]), solve(dynamic_systems.sample([1], [3], 500, 1))


CASES = {name: partial(example, name) for name in EXAMPLES} | {
    "wall": partial(drawn, dynamic_systems.wall, 80),
    "panel": partial(drawn, dynamic_systems.panel, 16),
    "log_times": partial(drawn, dynamic_systems.log_times, 10),
    "one_sensor": partial(driven, masses),
    "dead_time": partial(driven, lambda u: rod(delayed(u, [8]))),
    "feedthrough": partial(driven, lambda u: rod(u) + 2 * u * X),
    "one_at_a_time": partial(driven, rod, np.repeat(np.eye(6)[:, None], 81, axis=1)),
    "steady_sweep": fins,
}


def probes_of(fresh):
    """Return the nodes to probe, by the outputs' names."""
    order = fresh["snapshots"].reshape(-1, fresh["snapshots"].shape[-1]).std(axis=0).argsort()
    nodes = np.unique(order[(np.multiply(BY_MOVEMENT, len(order) - 1)).astype(int)])
    return {f"node_{node}": int(node) for node in nodes}


def built(train, probes, folder):
    outputs = {name: {"node": node} for name, node in probes.items()}
    data = {} if isinstance(train, str) else dict(train)
    source = data.pop("snapshots", train)
    return podstep.load(
        podstep_builder.build(source, folder, outputs=outputs, jobs=1, **data).bundle
    )


def measured(model, fresh, probes):
    """Return each probe's share within its band, and its mean band over its 95th percentile."""
    true = fresh["snapshots"]
    true = true if true.ndim == 3 else true[:, None]
    uneven = "times" in fresh and not np.allclose(np.diff(fresh["times"]), model.dt)
    span = {"times": fresh["times"]} if uneven else {"steps": true.shape[1] - 1}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", podstep.ExtrapolationWarning)
        run = model.rollout(fresh.get("parameters"), fresh.get("inputs"), **span)
    trusted = run.status == 0
    misses = np.stack([np.abs(run.outputs[y] - true[..., i])[trusted] for y, i in probes.items()])
    bands = np.stack([run.bands[y][trusted] for y in probes])
    widths = bands.mean(axis=(1, 2)) / np.quantile(misses, 0.95, axis=(1, 2))
    return np.mean(misses <= bands, axis=(1, 2)), widths, np.sum(~trusted)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(CASES))
    for name in parser.parse_args().names or CASES:
        train, fresh = CASES[name]()
        with tempfile.TemporaryDirectory() as folder:
            model = built(train, probes := probes_of(fresh), folder)
            held, widths, flagged = measured(model, fresh, probes)
        print(
            f"{name}: {held.mean():.1%} within the bands {held.round(3)}, which are "
            f"{widths.round(1)} times the 95th percentile; {flagged} flagged runs are left out",
            flush=True,
        )


if __name__ == "__main__":
    main()
