"""An operator's afternoon: a browser, HTTPS, a login, a broker and a real agent."""

import re
import shutil
import tomllib

import numpy as np
import tomli_w
from playwright.sync_api import expect

from tests.support.agent import Tank, tank_site
from tests.support.browser import browsing
from tests.support.fleet import Fleet, certificate
from tests.support.system import ROOT, plantwatch

LOGIN = {"username": "ana", "password": "a:long pässword"}


def diagnosed_site(folder, tank, broker):
    """The tank fused, with a lab, and beside that a diagnosis fitted to a log of its health."""
    rows = np.column_stack(
        [0.05 * np.arange(1500), np.random.default_rng(1).normal(20, 0.1, (1500, 3))]
    )
    np.savetxt(folder / "log.csv", rows, "%.4f", ",", header="time,a,b,c", comments="")
    plantwatch("fit", "diagnosis", folder / "log.csv", "--name", "watch", "--out", folder / "fit")
    watch = tomllib.loads((folder / "fit/site.toml").read_text())["assets"]["watch"]
    watch["diagnosis"]["margin"] = 2  # a busy machine polls unevenly
    watch |= {"from_command": ["relearn", "revert"], "signals": {"b": {"unit": "°C"}}}
    for model in (folder / "fit").glob("*.json"):
        shutil.copy(model, folder)
    keys = tomllib.loads((site := tank_site(folder, tank.port, broker.url)).read_text())
    keys["mqtt"]["summary_period"] = 0.5
    del keys["assets"]["tank"]["sensors"]["b"]
    keys["assets"]["tank"]["reference"] = {
        "tag": "lab",
        "variance": 0.01,
        "from_command": True,
        "max_delay": 200,
    }
    keys["assets"]["watch"] = watch
    site.write_text(tomli_w.dumps(keys), "utf-8")
    return site


def send(page, button, verb):
    page.locator("#present").get_by_role("button", name=button).click()
    page.get_by_role("dialog").get_by_role("button", name=verb).click()


def test_from_an_alarm_to_its_suspect_to_normal_now_and_back(broker, own, start_agent, tmp_path):
    tank, (cert, key) = own(Tank()), certificate(tmp_path)
    flags = ["--users", ROOT / "tests/formats/v2/users", "--cert", cert, "--key", key, "--commands"]
    fleet = own(Fleet(tmp_path, "--mqtt", broker.url, "--db", tmp_path / "f", *flags))
    start_agent(diagnosed_site(tmp_path, tank, broker))
    assert fleet.url.startswith("https://")
    with browsing(1280, http_credentials=LOGIN, ignore_https_errors=True) as page:
        page.goto(f"{fleet.url}/alarms")
        expect(page.locator("nav")).to_contain_text("ana · operator")
        broker.subscribe().more_summaries(6)
        expect(page.locator("main")).to_contain_text("No alarms")
        tank.offsets["b"] = 2.0
        page.get_by_role("link", name="See why").first.click()

        suspect, score = page.locator("figure.sensor").first, page.locator("figure.score")
        expect(suspect.locator("figcaption")).to_have_text(re.compile(r"^bsuspect2[12]\.\d+ °C"))
        expect(suspect).to_be_in_viewport()
        area = score.locator(".u-over")
        area.hover()  # one cursor and one zoom serve all the charts
        expect(suspect.locator("figcaption")).to_contain_text("expected")
        area.drag_to(area, source_position={"x": 50, "y": 40}, target_position={"x": 450, "y": 40})
        expect(page).to_have_url(re.compile("hours=.*end="))
        page.get_by_role("button", name="Zoom out").click()

        answer, alarms = page.locator(".commands tr").first, page.locator(".alarms tbody tr")
        send(page, "This is normal now", "Learn it")
        expect(answer).to_contain_text(re.compile("This is normal now.*accepted", re.S))
        expect(page.locator(".diagnosis")).to_contain_text("healthy")
        expect(alarms).to_have_count(0)
        send(page, "Take it back", "Take it back")
        expect(answer).to_contain_text(re.compile("Take it back.*accepted", re.S))
        expect(alarms).not_to_have_count(0)

        alarms.first.get_by_role("button", name="Shelve").click()
        page.get_by_label("Reason").fill("probe b is on order")
        page.keyboard.press("Enter")
        expect(page.locator(".alarms")).to_contain_text("probe b is on order")

        page.goto(f"{fleet.url}/asset?site=works&gateway=gw&asset=tank")
        page.get_by_role("button", name="Enter a lab result").click()
        page.get_by_label("Result", exact=True).fill("20.05")
        page.get_by_role("button", name="Send").click()
        expect(page.locator(".lab table")).to_contain_text("20.05")
        expect(page.locator("#keys")).to_contain_text("lab result")

        page.get_by_role("link", name="Record").click()
        done = ["Lab result", "Shelved", "Take it back", "This is normal now"]
        expect(page.locator("tbody tr", has_text="ana").locator("b")).to_have_text(done)
