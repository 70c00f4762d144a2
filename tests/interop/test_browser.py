"""The page of an evaluation, in Chromium."""

import shutil

import pytest
from playwright.sync_api import sync_playwright

from helpers import ROOT, run

NAME = "<img src=x onerror=alert(1)>"


def test_every_picture_shows_and_nothing_is_fetched_or_run(folder):
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("chromium is not on the PATH")
    text = (ROOT / "geometries/telescope.yaml").read_text()
    (folder / "mine.yaml").write_text(text.replace("name: telescope", f"name: '{NAME}'"))
    run("trackreco evaluate all.root -g mine.yaml --html a.html", folder)
    requests, noises = [], []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=program, args=["--disable-background-networking"]
        )
        page = browser.new_page(viewport={"width": 400, "height": 800})
        page.on("request", lambda request: requests.append(request.url))
        for kind in "console", "pageerror", "dialog":
            page.on(kind, lambda noise: noises.append(noise))
        page.goto((folder / "a.html").as_uri())
        widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
        assert len(widths) > 20
        assert min(widths) > 100
        assert page.inner_text("h1").startswith(NAME)
        assert page.evaluate("document.documentElement.scrollWidth") <= 400
    assert [url for url in requests if not url.startswith("data:")] == [
        (folder / "a.html").as_uri()
    ]
    assert noises == []
