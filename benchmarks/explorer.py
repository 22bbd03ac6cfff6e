"""The explorer's work for one frame at 100,000 nodes, in headless Chromium without a GPU.

python benchmarks/explorer.py
"""

import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from browser import chromium
from meshed import on_a_box
from podstep_builder import export
from podstep_builder.bundle import write_bundle

MEDIAN_FRAME = """turning => Array.from({ length: 61 }, () => {
  const began = performance.now();
  explorer.advance();
  if (turning) explorer.panel.scene.turn(0.02, 0, 1);
  explorer.draw();
  return performance.now() - began;
}).sort((a, b) => a - b)[30]"""

if __name__ == "__main__":
    print("| Mesh | Modes | Page | A frame | While it is turned |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder, chromium() as opened:
        for name, shape in {
            "Flat": (317, 317),
            "Solid": (47, 47, 47),
            "Thin shell": (224, 224, 2),
        }.items():
            write_bundle(
                on_a_box(shape, "point", lambda *x: 0 * x[0], rank=30), bundle := Path(folder, "m")
            )
            [path] = export(bundle, "html", Path(folder, "page.html"))
            page = opened(path, reduced_motion="reduce")
            times = [f"{page.evaluate(MEDIAN_FRAME, turning):.0f} ms" for turning in (False, True)]
            print(f"| {name} | 30 | {path.stat().st_size / 1e6:.0f} MB | {' | '.join(times)} |")
            page.close()
