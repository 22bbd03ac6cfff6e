"""Build `plate`, keep it as the demo bundle, and draw the README's picture from it."""

import shutil
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import podstep
import podstep_builder
from podstep_builder.problems import example_study
from podstep_builder.runs.source import solver_cases

ROOT = Path(__file__).parents[2]
PARAMETERS = [30, 20]
HEATERS = ((0.025, 0.03), (0.07, 0.065))
COLOURS = ("#d9730d", "#1f66b3")


def main():
    result = podstep_builder.build("plate", ROOT / "artifacts" / "plate")
    print(result)
    model = podstep.load(shutil.copy(result.bundle, ROOT / "artifacts" / "demo.podstep"))

    times = model.dt * np.arange(200)
    power = np.column_stack([np.where(times % 160 < 80, 35, 5), 20 - 18 * np.cos(times / 45)])
    run = model.rollout(PARAMETERS, power)
    [case] = solver_cases(example_study("plate"), [PARAMETERS], "test", inputs=[power])
    solved = case.load().snapshots

    figure = Figure(figsize=(10, 3.1), layout="constrained")
    drive, probes, sheet = figure.subplots(1, 3, width_ratios=[1, 1.45, 1.05])
    for heater, (place, colour) in enumerate(zip(HEATERS, COLOURS, strict=True)):
        node = np.linalg.norm(model.points - place, axis=1).argmin()
        drive.step(times, power[:, heater], where="post", color=colour)
        [line] = probes.plot(run.times, run.field(nodes=node), color=colour)
        [dots] = probes.plot(run.times[::8], solved[::8, node], "k.", markersize=4)
    probes.legend([line, dots], ["podstep", "finite elements"], frameon=False, loc="lower right")
    drive.set(title="Two heaters, in a run never seen", xlabel="time (s)", ylabel="power (W)")
    probes.set(title="Under each heater", xlabel="time (s)", ylabel="temperature (K)")
    for axes in (drive, probes):
        axes.spines[["top", "right"]].set_visible(False)
    picture = sheet.tricontourf(*model.points.T, run.field(steps=-1), 24, cmap="inferno")
    figure.colorbar(picture, label="temperature (K)")
    sheet.set(title=f"The field, from {model.rank} numbers", aspect=1, xticks=[], yticks=[])
    figure.savefig(Path(__file__).with_suffix(".png"), dpi=110, metadata={"Software": None})


if __name__ == "__main__":
    main()
