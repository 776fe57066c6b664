"""The pages in a real browser."""

import os
import re
import uuid

import pytest
from playwright.sync_api import expect

from tests.support.browser import browsing
from tests.support.fleet import Fleet, Publisher, status, summary
from tests.support.system import PLANTWATCH, Background, processes_with, until

NAME = "<img src=x onerror=document.title=1> & ?=é .."


@pytest.fixture
def page():
    with browsing(380) as page:
        yield page


def fits_a_phone(page):
    return page.evaluate("document.documentElement.scrollWidth") <= 380


def test_the_demo_goes_from_six_simulators_to_a_fault_named_on_the_page(page, own, tmp_path):
    mark, command = uuid.uuid4().hex, [*PLANTWATCH, "demo", "--seconds", 600]
    demo = own(Background(command, tmp_path / "log", env=os.environ | {"MARK": mark}))
    demo.says("the fleet page at")
    page.goto(re.search(r"http://\S+", demo.output)[0])
    expect(page.locator("tbody tr")).to_have_count(4)
    page.get_by_role("searchbox").fill("chem 01")
    expect(page.locator("tbody tr")).to_have_count(1)
    assert fits_a_phone(page)
    page.get_by_role("link", name="chemicals/gw-01").click()
    expect(page.locator("main")).to_contain_text("Overruns")
    assert fits_a_phone(page)
    page.get_by_role("link", name="tank", exact=True).first.click()
    expect(page.locator(".diagnosis")).to_contain_text(re.compile("weak_heating.*Shown by", re.S))
    expect(page.locator("canvas")).to_have_count(2 + 6 + 6 + 1)  # the last is its one input
    assert fits_a_phone(page)
    page.get_by_role("link", name="Alarms", exact=True).click()
    page.locator("tr", has_text="nir has shifted").get_by_role("button").first.click()
    expect(page.locator("tr", has_text="nir has shifted")).to_contain_text("acknowledged by local")
    assert fits_a_phone(page)
    until(lambda: "Ctrl-C ends it" in demo.output, 120)
    story = [
        "motor is healthy",
        "breaks motor_pump",
        "the fault flux_loss",
        "every fault was named",
    ]
    assert (places := [demo.output.index(line) for line in story]) == sorted(places)
    assert demo.stop() == 0 and not processes_with(mark)
    expect(page.locator("#offline")).to_contain_text("has not answered")


def test_names_stay_text_forecasts_show_and_a_lost_gateway_is_stale(page, broker, own, tmp_path):
    fleet = own(Fleet(tmp_path, "--mqtt", broker.url, "--db", tmp_path / "f"))
    publisher, who = own(Publisher(broker.port)), f"{NAME}/.."
    value = {"last": 600.0, "sd": 60.0, "min": 0.0, "max": 0.0, "mean": 0.0}
    values = dict.fromkeys((NAME, "forecast.level", "time_to_limit.level"), value)
    publisher.send([status(who=who), summary(1, 1.0, [NAME], who, NAME, values=values, mode=NAME)])
    page.goto(fleet.url)
    page.get_by_role("link", name=who).click()
    expect(page.locator(".pair")).to_have_text(f"{NAME} 600 ± 120")  # though it has a dot
    page.get_by_role("link", name=NAME, exact=True).first.click()
    expect(page.locator(".estimate figcaption")).to_have_text(f"{NAME}600 ± 120estimate")
    expect(page.locator("dl")).to_contain_text(
        "within its limits for 10 min, or as little as 8 min"
    )
    expect(page.locator("main")).not_to_contain_text("Stale: these")
    publisher.send([status(who=who, state="lost")])
    expect(page.locator("main")).to_contain_text("Stale: these are the figures of")
    assert page.locator("img").count() == 0 and page.title() != "1" and fits_a_phone(page)
