"""Headless Chromium, as installed on this system, kept off the network."""

from contextlib import contextmanager

import pytest

from compiled import tool

FLAGS = (
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
)


@contextmanager
def chromium():
    """Yield a function that opens a file. A page may raise no error and ask for nothing else."""
    api, faults = pytest.importorskip("playwright.sync_api"), []
    with api.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=tool("chromium"), args=FLAGS)

        def opened(path, **options):
            page = browser.new_page(
                **{"viewport": {"width": 1280, "height": 720}, "offline": True, **options}
            )
            page.on("pageerror", faults.append)
            page.on(
                "request", lambda r: r.url.startswith(("data:", path.as_uri())) or faults.append(r)
            )
            page.goto(path.as_uri(), timeout=120_000)
            return page

        yield opened
        browser.close()
    assert not faults
