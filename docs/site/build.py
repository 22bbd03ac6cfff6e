"""Build the manual as a site: build.py [FOLDER]"""

import io
import json
import logging
import re
import shutil
import sys
import tempfile
from pathlib import Path

from mkdocs.commands.build import build
from mkdocs.config import load_config

ROOT = Path(__file__).parents[2].resolve()
DOCS = ROOT / "docs"
LINK = re.compile(r"\[([^\]]*)\]\((?!\w+:|#)([^)#]+)([^)]*)\)")
# The contents go into the left column, which leaves room for lines of code and for tables.
FEATURES = ["navigation.sections", "navigation.footer", "toc.integrate", "content.code.copy"]
STYLE = ".md-typeset td code { word-break: normal; }"


def staged(page):
    """Return the page's text. A link to what is not in the site becomes the path in the project."""

    def relinked(link):
        target = (page.parent / link[2]).resolve()
        if target.suffix in (".md", ".png") and target.is_relative_to(DOCS):
            return f"[{link[1]}]({link[2].removeprefix('docs/')}{link[3]})"
        return f"`{target.relative_to(ROOT).as_posix()}`"

    return LINK.sub(relinked, page.read_text("utf-8"))


def navigation(readme):
    """Return the sections and their pages, in the order of the README's last table."""
    rows = re.findall(
        r"^\| (\w[\w ]*) \| (\[.*) \|$", readme.partition("## Manual")[2], re.MULTILINE
    )
    sections = [{name: [{m[1]: m[2]} for m in LINK.finditer(links)]} for name, links in rows]
    return [{"Overview": "index.md"}, *sections]


def build_site(site):
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(
            DOCS / "pictures", Path(folder, "pictures"), ignore=shutil.ignore_patterns("*.py*")
        )
        pages = {page.relative_to(DOCS): page for page in DOCS.rglob("*.md")}
        for name, page in (pages | {"index.md": ROOT / "README.md"}).items():
            Path(folder, name).parent.mkdir(exist_ok=True)
            Path(folder, name).write_text(staged(page), "utf-8")
        Path(folder, "style.css").write_text(STYLE)
        settings = {
            "site_name": "podstep",
            "docs_dir": folder,
            "site_dir": str(site.resolve()),
            "nav": navigation(staged(ROOT / "README.md")),
            # So that it opens from the disk, with no server and no network.
            "use_directory_urls": False,
            "theme": {"name": "material", "font": False, "features": FEATURES},
            "extra_css": ["style.css"],
            "plugins": [],
            "markdown_extensions": ["pymdownx.superfences"],
            "strict": True,
            "validation": dict.fromkeys(("omitted_files", "anchors", "unrecognized_links"), "warn"),
        }
        build(load_config(io.BytesIO(json.dumps(settings).encode())))


if __name__ == "__main__":
    logging.basicConfig()  # mkdocs logs what is wrong, and then only exits.
    build_site(Path(sys.argv[1]) if sys.argv[1:] else ROOT / "artifacts" / "site")
