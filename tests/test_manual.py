"""The commands and the code in the README and the manual run as they are written."""

import json
import os
import re
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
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
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return subprocess.run(
        [sys.executable, "-c", READER],
        input=json.dumps(blocks_of(page)),
        cwd=folder,
        env={**os.environ, "PATH": path, "MPLBACKEND": "agg"},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=600,
    )


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if blocks_of(p)], ids=lambda page: page.name)
def test_page_runs(page, tmp_path):
    (tmp_path / "artifacts").mkdir()
    shutil.copy(ROOT / "artifacts" / "demo.podstep", tmp_path / "artifacts")
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    followed = follow(page, tmp_path)
    assert followed.returncode == 0, followed.stdout[-6000:]


def test_blocks_share_their_state_and_a_failing_one_is_noticed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "```python\nx = 'kept'\n```\n"
        "<!-- not run -->\n```sh\nexit 3\n```\n"
        "<!-- file: inner/a.toml -->\n```toml\nsaved\n```\n"
        "```sh\ncd inner\n```\n"
        "```python\nprint(x, open('a.toml').read())\n```\n"
        "```sh\nfalse\necho beyond $((1 + 1))\n```\n"
    )
    followed = follow(page, tmp_path)
    assert "kept saved" in followed.stdout
    assert "beyond 2" not in followed.stdout
    assert followed.returncode != 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    text = BLOCK.sub("", page.read_text(encoding="utf-8"))
    targets = re.findall(r"\]\((?!\w+:|#)([^)#\s]+)", re.sub(r"`[^`\n]*`", "", text))
    assert [target for target in targets if not (page.parent / target).exists()] == []
