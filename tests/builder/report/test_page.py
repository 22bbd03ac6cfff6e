"""The report, as a browser shows it."""

import html
import os
import re
import shutil
import subprocess
from base64 import b64decode
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.image import imread

import podstep_builder
import rod
from podstep.variables import Field, Output
from podstep_builder.bundle import write_bundle
from synthetic import random_surrogate

HOSTILE = '"><b><script>document.title="ran" $\\x{$ 温度\x07'
FLAGS = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
)

# The page forbids scripts, so it is measured from a frame around it.
FRAME = """<body style="margin:0"><iframe src="report.html" width=1060 height=3000></iframe><script>
onload = () => {
  const page = frames[0].document, drawn = [...page.images].filter(image => image.naturalWidth);
  const names = [...new Set(drawn.map(image => image.id || image.className))].join(" ");
  document.title = [names, page.images.length - drawn.length, page.scripts.length,
                    page.querySelector("#errors td").textContent].join("|");
}</script>"""


def in_chromium(folder):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        pytest.skip("no chromium on the PATH")
    (folder / "frame.html").write_text(FRAME)
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    options = [f"--user-data-dir={folder / 'profile'}", "--allow-file-access-from-files"]
    options += ["--window-size=1080,3000", f"--screenshot={folder / 'shot.png'}", "--dump-dom"]
    command = [browser, *FLAGS, *as_root, *options, (folder / "frame.html").as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=180, check=True)
    return html.unescape(re.search("<title>(.*?)</title>", shown.stdout)[1]).split("|", 3)


@pytest.mark.slow
def test_a_browser_shows_every_picture_and_names_as_text(tmp_path):
    arrays = rod.runs(6) | {"parameter_names": [HOSTILE]}
    line = arrays.pop("snapshots") - rod.AMBIENT
    sheet = (line[..., None] * np.linspace(1, 2, 10)).reshape(6, 21, 250)
    grid = np.meshgrid(rod.POINTS, np.linspace(0, 0.4, 10), indexing="ij")
    arrays["points"] = np.stack(grid, axis=-1).reshape(-1, 2)
    options = {"effort": "quick", "tolerance": 1e-2, "name": HOSTILE}
    result = podstep_builder.build({HOSTILE: sheet}, tmp_path, **arrays, **options)
    assert result.report, result.figures["notes"]
    pictures, broken, scripts, name = in_chromium(tmp_path)
    assert pictures == "singular-values coefficients modes time parameters worst long-rollout"
    assert (broken, scripts) == ("0", "0")
    assert name.startswith(HOSTILE[:-1])
    colours = imread(tmp_path / "shot.png")[..., :3]
    assert np.mean(np.ptp(colours, axis=-1) > 0.2) > 0.02


def test_a_probe_is_drawn_over_time_and_has_no_picture_of_its_modes(tmp_path):
    surrogate = random_surrogate(rank=2, nodes=2, inputs=0, parameters=0, outputs=1)
    fields = (Field("a", "", 0, 1), Field("b", "", 1, 2))
    description = replace(surrogate.description, fields=fields)
    write_bundle(replace(surrogate, description=description), bundle := tmp_path / "m.podstep")
    truth = surrogate.space.reference + np.sin(np.arange(700) / 9)[:, None]
    runs = {"a": truth[None, :, :1], "b": truth[None, :, 1:]}
    result = podstep_builder.validate(bundle, runs, dt=0.5, report=tmp_path / "r.html")
    page = result.report.read_text("utf-8")
    pictures = [b64decode(x).decode() for x in re.findall(r'"worst".*?base64,([^"]*)', page)]
    assert len(pictures) == 2 and 'class="modes"' not in page
    assert all(">time" in picture and "node index" not in picture for picture in pictures)


def test_a_validation_report_stands_alone_and_escapes_names(tmp_path):
    surrogate = random_surrogate(inputs=0, parameters=1, outputs=1)
    named = {"fields": (Field(HOSTILE, HOSTILE, 0, 30),), "outputs": (Output(HOSTILE, "", 0, 1),)}
    description = replace(surrogate.description, name=HOSTILE, accuracy=None, **named)
    write_bundle(replace(surrogate, description=description), tmp_path / "m.podstep")
    truth = surrogate.space.reference + np.linspace(0, 1, 9)[:, None]
    result = podstep_builder.validate(
        tmp_path / "m.podstep", truth, dt=0.5, constants={"p0": 3}, report=tmp_path / "r.html"
    )
    page = result.report.read_text(encoding="utf-8")
    assert "<script" not in page
    assert result.figures["verdict"]["headline"] in re.sub("</?span.*?>", "", page)
    addresses = re.findall(r'(?:src|href)="([^",]*)', page)
    assert addresses == ["data:image/svg+xml;base64"] * 6
