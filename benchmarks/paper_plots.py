"""The paper's figures: errors over time, errors of each coefficient, and profiles in 1D."""

import numpy as np
from matplotlib.figure import Figure

COLOURS = {
    "Paper's stepper": "tab:red",
    "Galerkin POD": "tab:blue",
    "Direct map": "tab:green",
    "With the forcing as an input": "tab:orange",
    "With unscaled coefficients": "tab:purple",
    "Projection": "0.4",
}
COMPARED = ("Paper's stepper", "Galerkin POD", "Direct map")


def draw(name, fresh, points, results, folder):
    """Write the figures of one problem, from each method's scores on the fresh runs."""
    worst = results["Paper's stepper"]["errors"].mean(axis=1).argmax()
    compared = {label: results[label] for label in COMPARED if label in results}
    figures = {"errors": _errors(fresh, results, worst)}
    if name == "advection1d":
        peclet = np.abs(fresh.parameters[:, 0]) / fresh.parameters[:, 1]
        cases = {"low-peclet": peclet.argmin(), "high-peclet": peclet.argmax()}
        figures["profiles"] = _profiles(fresh, points[:, 0], compared, cases.values())
    else:
        cases = {"worst": worst}
    for case, run in cases.items():
        figures[f"coefficients-{case}"] = _coefficients(fresh, compared, run)
    for kind, figure in figures.items():
        figure.suptitle(f"{name}: {figure.get_suptitle()}")
        figure.savefig(folder / f"{name}-{kind}.png", dpi=110)


def _parameters(fresh, run):
    return f"({', '.join(f'{value:.3g}' for value in fresh.parameters[run])})"


def _legend(figure, axes):
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def _errors(fresh, results, worst):
    figure = Figure((10, 4.4), layout="constrained")
    figure.suptitle("relative L2 error against the full solution")
    left, right = figure.subplots(1, 2, sharey=True)
    times = fresh.times[1:]
    for label, scores in results.items():
        errors, style = scores["errors"], {"color": COLOURS[label]}
        mean, spread = errors.mean(axis=0), errors.std(axis=0)
        low = np.maximum(mean - spread, errors.min(axis=0))
        left.fill_between(times, low, mean + spread, alpha=0.12, linewidth=0, **style)
        style["linestyle"] = "--" if label == "Projection" else "-"
        left.semilogy(times, mean, label=label, **style)
        right.semilogy(times, errors[worst], **style)
    left.set(title="Mean and standard deviation over the test set", xlabel="time")
    right.set(title=f"The stepper's worst sample, {_parameters(fresh, worst)}", xlabel="time")
    return _legend(figure, left)


def _coefficients(fresh, results, run):
    rank = results["Paper's stepper"]["coefficients"].shape[2]
    figure = Figure((11, 5.5), layout="constrained")
    figure.suptitle(
        f"error of each coefficient over its largest size, at {_parameters(fresh, run)}"
    )
    for k in range(rank):
        axes = figure.add_subplot(2, -(-rank // 2), k + 1, title=f"coefficient {k + 1}")
        for label, scores in results.items():
            errors = scores["coefficients"][run, 1:, k]
            axes.semilogy(fresh.times[1:], errors, color=COLOURS[label], label=label)
    figure.axes[-1].set_xlabel("time")
    return _legend(figure, figure.axes[0])


def _profiles(fresh, x, results, runs):
    figure = Figure((10, 6), layout="constrained")
    figure.suptitle("the final profile and its error, at the lowest and highest Peclet number")
    for (top, bottom), run in zip(figure.subplots(2, 2, sharex=True).T, runs, strict=True):
        true = fresh.snapshots[run, -1]
        top.plot(x, true, color="0.7", linewidth=5, label="Full solution")
        for label, scores in results.items():
            top.plot(x, scores["last"][run], color=COLOURS[label], linewidth=1, label=label)
            bottom.plot(x, np.abs(scores["last"][run] - true), color=COLOURS[label])
        top.set(title=f"(speed, diffusion) = {_parameters(fresh, run)}", ylabel="u")
        bottom.set(xlabel="x", ylabel="pointwise error")
    return _legend(figure, figure.axes[0])
