"""The charts of an asset: the alarm that was asked about, and the span that the address names."""

import csv
import re
import signal
import time
from urllib.parse import parse_qs, urlsplit

import pytest
from playwright.sync_api import expect

from tests.support.fleet import summary
from tests.support.fleet_works import local, patiently


def drawn(page, act):
    """What the charts are drawn from after `act`, which must be what the address asks for."""
    with page.expect_response(
        lambda r: "/api/charts" in r.url and _same_view(r.url, page)
    ) as answer:
        act()
    return answer.value.json()


def _same_view(url, page):
    return urlsplit(url).query == urlsplit(page.url).query


def keys(page):
    return {key: values[0] for key, values in parse_qs(urlsplit(page.url).query).items()}


def zoom(page):
    area = page.locator(".u-over").first
    area.drag_to(area, source_position={"x": 100, "y": 40}, target_position={"x": 300, "y": 40})
    expect(page).to_have_url(re.compile("end="))


def fault(works, tag):
    works.plant.offsets[tag] = 3.0
    alarm = patiently(lambda: [a for a in works.alarms("pump") if tag in a["detail"]])[0]
    works.await_summary("pump", 2)
    return alarm


def test_see_why_shows_the_alarm_that_was_asked_about_and_back_returns(page, works):
    first = fault(works, "TT20417A")
    works.mend("pump")
    fault(works, "TT20417B")
    page.goto("/alarms?past=true&site=works")
    page.locator(f"#alarm-{first['id']}").get_by_role("link", name="See why").click()
    expect(page.locator(".why")).to_contain_text(f"Raised at {local(first['raised_time'])}")
    expect(page.locator("figure.sensor figcaption").first).to_contain_text("TT20417Asuspect")
    expect(page.locator("#keys")).to_contain_text("this alarm's onset")
    asked = page.url
    zoom(page)
    zoomed = keys(page)
    page.locator(".alarms").get_by_role("link", name="See why").first.click()
    expect(page.locator("figure.sensor figcaption").first).to_contain_text("TT20417Bsuspect")
    page.go_back()
    assert keys(page) == zoomed and drawn(page, lambda: None)["end"] == float(zoomed["end"])
    expect(page.locator("figure.sensor figcaption").first).to_contain_text("TT20417Asuspect")
    page.go_back()
    expect(page).to_have_url(asked)
    assert drawn(page, lambda: None)["end"] > float(zoomed["end"])
    expect(page.get_by_role("button", name="Zoom out")).to_be_hidden()
    page.go_forward()
    expect(page.get_by_role("button", name="Zoom out")).to_be_visible()
    assert keys(page) == zoomed
    works.mend("pump")


def test_expected_stays_at_health_while_the_plant_wears(page, works):
    for step in range(1, 41):
        works.plant.offsets = dict.fromkeys(("TT20417A", "TT20417B"), step / 20)
        time.sleep(0.1)
    patiently(lambda: works.alarms("pump"))
    page.goto("/assets?site=works")
    found = drawn(page, page.locator("tr", has_text="Feed pump").get_by_text("See why").click)
    expect(page.locator("#keys")).to_contain_text("expected in health")
    suspect = next(chart for chart in found["charts"] if chart.get("blame") == "suspect")
    assert suspect["value"][-1] > 81.5 and suspect["expected"][-1] == pytest.approx(80, abs=0.5)
    rows = csv.DictReader(
        page.request.get(page.locator("#export").get_attribute("href")).text().splitlines()
    )
    assert {"score", "TT20417A", "TT20417A.expected"} <= {row["name"] for row in rows}
    works.mend("pump")


def test_a_frozen_input_has_its_chart_and_a_stuck_sensor_is_not_called_healthy(page, works):
    works.plant.held |= {"fuel": 20.0, "TT20417C": 80.0}
    page.goto("/gateway?site=works&gateway=gw")
    expect(page.locator(".alarms tr", has_text="TT20417C").first).to_contain_text("stuck")
    expect(page.locator("#asset-pump")).not_to_contain_text("healthy")
    page.locator(".alarms tr", has_text="fuel is frozen").get_by_text("See why").click()
    expect(page.locator("figure figcaption").first).to_have_text(re.compile("^fuelsuspect20"))
    works.mend("kiln")
    works.mend("pump")


def test_a_view_with_an_end_renews_and_follows_dark_mode(page, works):
    def send(*numbers):
        works.publisher.send([summary(n, n % 3, ["x"], "backlog/g") for n in numbers])

    def has_ink(tone):
        script = """tone => [...document.querySelectorAll("figure.sensor canvas")].some(canvas => {
            const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
            return data.some((red, i) => i % 4 == 0 && Math.abs(red - tone) < 4 && data[i + 3] > 240);
        })"""
        page.wait_for_function(script, arg=tone, polling=250)

    send(*range(1, 11), *range(31, 41))
    patiently(lambda: any(a["time"] == 2400 for a in works.fleet.get("/api/assets?site=backlog")))
    found = drawn(page, lambda: page.goto("/asset?site=backlog&gateway=g&asset=a&end=9000"))
    assert found["charts"][0]["value"].count(None) == 1
    assert [spell["end"] for spell in found["spells"]] == [2400]  # and not into the future
    send(*range(11, 31))
    patiently(lambda: None not in drawn(page, lambda: None)["charts"][0]["value"])
    has_ink(0x1B)
    page.emulate_media(color_scheme="dark")
    has_ink(0xE3)


def test_a_longer_summary_period_does_not_break_the_line(page, works):
    before = works.site.read_text()
    began = works.await_summary("tank", 4)["time"] - 1.2
    try:
        works.site.write_text(before.replace("summary_period = 0.5", "summary_period = 3"))
        works.agent.process.send_signal(signal.SIGHUP)
        end = works.await_summary("tank", 11)["time"]
    finally:
        works.site.write_text(before)
        works.agent.process.send_signal(signal.SIGHUP)
    address = f"{works.address('tank')}&end={end}&hours={(end - began) / 3600}"
    found = drawn(page, lambda: page.goto(address))
    assert found["time"][-1] - found["time"][-2] > 2 and None not in found["charts"][0]["value"]


def test_on_a_phone_a_finger_zooms_and_names_are_whole(page, works):
    page.set_viewport_size({"width": 360, "height": 740})
    page.goto(works.address("pump"))
    for name in ("TT20417A", "TT20417B", "TT20417C"):
        caption = page.locator("figure.sensor b", has_text=name)
        assert caption.evaluate("name => name.scrollWidth <= name.clientWidth")
    (area := page.locator(".u-over").first).scroll_into_view_if_needed()
    box, screen = area.bounding_box(), page.context.new_cdp_session(page)
    for kind, across in (
        ("touchStart", 30),
        ("touchMove", 90),
        ("touchMove", 150),
        ("touchEnd", 0),
    ):
        points = [{"x": box["x"] + across, "y": box["y"] + 40}] if across else []
        screen.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
    expect(page).to_have_url(re.compile("hours=.*end="))
    for address in (works.address("tank"), "/assets", "/compare", "/models", "/alarms", "/report"):
        page.goto(address)
        assert page.evaluate("document.documentElement.scrollWidth") <= 360, address
