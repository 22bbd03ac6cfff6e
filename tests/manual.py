"""Follow a page of the manual as a reader would, in a folder with the demo bundle and examples."""

import json
import os
import re
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(
    r"^(?:[ ]*<!-- (?P<mark>not run|file: \S+) -->\n+)?"
    r"(?P<indent>[ ]*)```(?P<language>\w*)\n(?P<text>.*?)^(?P=indent)```$",
    re.MULTILINE | re.DOTALL,
)

# One process for a page, so that variables and the folder carry over as they do for a reader.
READER = """
import json, os, pathlib, subprocess, sys, tempfile

names = {"__name__": "__main__"}
for place, kind, text in json.load(sys.stdin):
    print("--", place, flush=True)
    if kind == "python":
        exec(compile(text, place, "exec"), names)
    elif kind == "sh":
        with tempfile.NamedTemporaryFile("r") as folder:
            script = f"{text}\\npwd >{folder.name}"
            subprocess.run(["bash", "-e", "-c", script], check=True, stdin=subprocess.DEVNULL)
            os.chdir(folder.read().strip())
    else:
        file = pathlib.Path(kind.removeprefix("file: "))
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text, encoding="utf-8")
"""


def blocks_of(page):
    text = page.read_text(encoding="utf-8")
    blocks = []
    for block in BLOCK.finditer(text):
        kind = block["mark"] or block["language"]
        if kind in ("sh", "python") or kind.startswith("file: "):
            line = text.count("\n", 0, block.start("text"))
            blocks.append((f"{page.name}:{line}", kind, textwrap.dedent(block["text"])))
    return blocks


def follow(page, folder):
    (folder / "artifacts").mkdir()
    shutil.copy(ROOT / "artifacts" / "demo.podstep", folder / "artifacts")
    shutil.copytree(ROOT / "examples", folder / "examples")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return subprocess.run(
        [sys.executable, "-c", READER],
        input=json.dumps(blocks_of(page)),
        cwd=folder,
        env={**os.environ, "PATH": path, "MPLBACKEND": "agg"},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=900,
    )
