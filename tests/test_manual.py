"""The commands and the code in the README and the manual run as they are written."""

import re
import runpy
import subprocess
import sys

import pytest

import podstep
from manual import BLOCK, PAGES, ROOT, blocks_of, follow

SITE = ROOT / "docs" / "site"


def name_of(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if blocks_of(p)], ids=name_of)
def test_page_runs(page, tmp_path):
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


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_to_files(page):
    text = BLOCK.sub("", page.read_text(encoding="utf-8"))
    targets = re.findall(r"\]\((?!\w+:|#)([^)#\s]+)", re.sub(r"`[^`\n]*`", "", text))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.fixture(scope="module")
def generator():
    return runpy.run_path(SITE / "reference.py")


def test_the_reference_is_what_the_code_says(generator):
    for name, text in generator["reference_pages"]().items():
        written = (ROOT / "docs" / "reference" / name).read_text(encoding="utf-8")
        assert written == text, f"docs/reference/{name} is out of date: run `make docs`."


def test_a_public_name_without_a_description_is_refused(generator, monkeypatch):
    monkeypatch.setattr(podstep.Model.rollout, "__doc__", None)
    with pytest.raises(ValueError, match="rollout is public"):
        generator["reference_pages"]()
    with pytest.raises(ValueError, match="--flag is public"):
        generator["table"](("Argument", "Meaning"), [("--flag", None)])


@pytest.mark.slow
def test_the_site_builds_with_every_page_and_anchor(tmp_path):
    built = subprocess.run(
        [sys.executable, SITE / "build.py", tmp_path], capture_output=True, text=True, timeout=300
    )
    assert built.returncode == 0, built.stderr
    assert len(list(tmp_path.glob("*/*.html"))) == len(PAGES) - 1
    assert "podstep" in (tmp_path / "index.html").read_text(encoding="utf-8")
