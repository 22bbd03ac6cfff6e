"""Make the tutorials' pictures by following them, and the explorer's in Chromium."""

import shutil
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parents[1] / "tests"))
from browser import chromium  # noqa: E402
from manual import ROOT, follow  # noqa: E402
from podstep_builder import export  # noqa: E402


def tutorial(page, folder):
    followed = follow(page, folder)
    print(followed.stdout)
    followed.check_returncode()
    shutil.copy(next(folder.rglob(f"{page.stem}.png")), HERE)


def explorer(folder):
    [path] = export(ROOT / "artifacts" / "demo.podstep", "html", folder / "plate.html")
    with chromium() as opened:
        page = opened(path, reduced_motion="reduce", viewport={"width": 1280, "height": 780})
        for powers in ((10, 30), (35, 5), (30, 25)):
            for box, power in zip(page.locator("#inputs [type=number]").all(), powers, strict=True):
                box.fill(str(power))
                box.press("Enter")
            page.evaluate("for (let k = 0; k < 60; k++) explorer.advance(); explorer.draw()")
        page.screenshot(path=HERE / "explorer.png")


if __name__ == "__main__":
    for name in sys.argv[1:] or ("cooling", "flow", "rig", "explorer"):
        with tempfile.TemporaryDirectory() as folder:
            if name == "explorer":
                explorer(Path(folder))
            else:
                tutorial(HERE.parent / "tutorials" / f"{name}.md", Path(folder))
