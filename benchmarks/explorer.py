"""The explorer's cost at 100,000 nodes, in headless Chromium without a GPU.

    python benchmarks/explorer.py

A frame takes a step and draws it. Its time is CPU time of the page's thread, with layout and paint.
"""

import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from browser import chromium
from meshed import on_a_box
from podstep_builder import export
from podstep_builder.bundle import write_bundle

MESHES = {
    "Flat": ((317, 317), "point"),
    "Solid": ((47, 47, 47), "point"),
    "Thin shell, all of it surface": ((224, 224, 2), "point"),
    "Points without cells": ((47, 47, 47), "cloud"),
}
MODES, FRAMES, ROUNDS = 30, 15, 6
PLAY = """async ([frames, turning]) => {
  for (let k = 0; k < frames; k++) {
    explorer.advance();
    if (turning) explorer.panel.scene.turn(0.02, 0, 1);
    await new Promise(requestAnimationFrame);
  }
}"""


def costs(page):
    """Return the seconds that opening took, and the milliseconds of a frame: still, and turned."""
    session = page.context.new_cdp_session(page)
    session.send("Performance.enable")

    def clock(name="ThreadTime"):
        metrics = session.send("Performance.getMetrics")["metrics"]
        return next(metric["value"] for metric in metrics if metric["name"] == name)

    def frame(turning):
        began = clock()
        page.evaluate(PLAY, [FRAMES, turning])
        return 1e3 * (clock() - began) / FRAMES

    return clock("ProcessTime"), *(
        min(frame(turning) for _ in range(ROUNDS)) for turning in (False, True)
    )


if __name__ == "__main__":
    print("| Mesh | Page | Opening | A frame | While it is turned |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder, chromium() as opened:
        for name, (shape, location) in MESHES.items():
            surrogate = on_a_box(shape, location, lambda *x: 0 * x[0], rank=MODES)
            write_bundle(surrogate, bundle := Path(folder, "model.podstep"))
            [path] = export(bundle, "html", Path(folder, "page.html"))
            page = opened(path, reduced_motion="reduce")
            opening, still, turned = costs(page)
            turned = f"{turned:.0f} ms" if len(shape) == 3 else ""
            size = f"{path.stat().st_size / 1e6:.0f} MB"
            print(f"| {name} | {size} | {opening:.1f} s | {still:.0f} ms | {turned} |")
            page.close()
