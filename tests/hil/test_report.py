"""The report in a real browser."""

from playwright.sync_api import sync_playwright

from hil.plan import BUILT_IN
from tests.support.polymer import SITE
from tests.support.system import plantwatch, program

NAME = "<img src=x onerror=document.title=1> $\\frac{ [red]"


def test_the_page_stands_alone_shows_limits_beside_figures_and_keeps_text_as_text(tmp_path):
    chromium = program("chromium")
    (tmp_path / "site.toml").write_text(
        SITE.read_text().replace('unit = "mol%"\np', f"unit = '{NAME}'\np")
    )
    smoke = (BUILT_IN / "polymer_feed" / "smoke.toml").read_text().partition("\n")[2]
    smoke = smoke.replace("max_rmse = 0.35", f"max_rmse = 0.01, name = '{NAME}'")
    (path := tmp_path / "s.toml").write_text(f"title = '{NAME}'\nsite = 'site.toml'\n{smoke}")
    assert NAME in plantwatch("hil", path, "--report", tmp_path, status=1)

    with sync_playwright() as playwright:
        page, asked = playwright.chromium.launch(executable_path=chromium).new_page(), []
        page.on("request", lambda request: asked.append(request.url))
        page.goto((tmp_path / "report.html").as_uri())
        assert page.title() == "Commissioning report: FAIL"
        assert all(url.startswith("data:") for url in asked[1:])
        failed = page.locator(".checks tr:has(.FAIL) td").all_inner_texts()
        assert failed[1].startswith(f"{NAME}: RMSE")
        assert failed[2] == "at most 0.01"
        assert 0.1 < float(failed[3]) < 0.35
        assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True]
        page.set_viewport_size({"width": 380, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") <= 380
