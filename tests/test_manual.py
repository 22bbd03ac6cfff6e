"""The commands and the code in the README and the manual run as they are written."""

import re

import pytest

from manual import BLOCK, PAGES, blocks_of, follow


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if blocks_of(p)], ids=lambda page: page.name)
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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    text = BLOCK.sub("", page.read_text(encoding="utf-8"))
    targets = re.findall(r"\]\((?!\w+:|#)([^)#\s]+)", re.sub(r"`[^`\n]*`", "", text))
    assert [target for target in targets if not (page.parent / target).exists()] == []
