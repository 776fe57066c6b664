"""Acting on alarms, and finding them. Each test has a site of its own."""

import csv
import re
import time
from contextlib import closing

import numpy as np
from playwright.sync_api import expect

from edge_agent.common.tidy_log import Log
from tests.support.fleet import ask, event, status, summary
from tests.support.fleet_works import local, patiently
from tools.evaluate.events import read_events
from tools.fleet.db.database import Database
from tools.fleet.notify.mail import Mailer


def raise_alarms(works, site, *sources, first=1, **more):
    who, more = f"{site}/g", {"time": time.time()} | more
    sent = [event(seq, "alarm", source, who, **more) for seq, source in enumerate(sources, first)]
    works.publisher.send(sent)
    patiently(lambda: {*sources} <= {alarm["source"] for alarm in listed(works, site)})


def listed(works, site):
    return works.fleet.get(f"/api/alarms?site={site}")


def acknowledged(works, site):
    return [alarm["source"] for alarm in listed(works, site) if alarm["acknowledged_by"]]


def row_of(page, source):
    return page.locator("tbody tr", has=page.get_by_text(source, exact=True))


def shelve(page, source):
    row_of(page, source).get_by_role("button", name="Shelve").click()
    page.get_by_label("Reason").fill("known")
    page.keyboard.press("Enter")
    expect(page.get_by_role("dialog")).to_have_count(0)


def test_nothing_moves_under_the_pointer_and_an_acknowledgement_can_be_undone(page, works):
    raise_alarms(works, "steady", "one", "two", "three")
    page.goto("/alarms?site=steady")
    (button := row_of(page, "three").get_by_role("button", name="Acknowledge")).hover()
    place = button.bounding_box()
    raise_alarms(works, "steady", "urgent", first=4, priority="high")
    expect(row_of(page, "urgent")).to_be_visible()
    assert button.bounding_box() == place
    for count in (1, 2):  # a slow double click
        page.mouse.down(click_count=count)
        page.mouse.up(click_count=count)
        expect(row_of(page, "three")).to_contain_text("acknowledged by local")
    page.mouse.down()
    page.mouse.up()
    assert acknowledged(works, "steady") == ["three"]
    row_of(page, "three").get_by_role("button", name="Undo").click()
    patiently(lambda: not acknowledged(works, "steady"))
    page.mouse.move(0, 0)
    expect(page.locator("tbody tr").first).to_contain_text("urgent")


def test_several_are_acknowledged_at_once_and_renewal_keeps_ticks_focus_and_selection(page, works):
    raise_alarms(works, "several", "one", "two", "three")
    page.goto("/alarms?site=several")
    for source in ("one", "two"):
        page.get_by_label(f"Select {source}").check()
    page.mouse.move(0, 0)
    row_of(page, "three").locator("b").select_text()
    raise_alarms(works, "several", "four", first=4)
    expect(page.locator("tbody tr").first).to_contain_text("four")
    assert page.evaluate("String(getSelection())") == "three"
    expect(page.get_by_label("Select two")).to_be_focused()
    page.get_by_role("button", name="Acknowledge selected").click()
    expect(page.locator("#toast")).to_contain_text("2 acknowledged")
    assert sorted(acknowledged(works, "several")) == ["one", "two"]
    page.locator("#toast").get_by_role("button", name="Undo").click()
    expect(page.locator("tr.new")).to_have_count(4)


def test_the_fleets_row_gives_the_alarm_that_still_waits_and_its_reason(page, works):
    raise_alarms(works, "rows", "older", "newer")
    newer = listed(works, "rows")[0]
    assert works.fleet.post(f"/api/alarms/{newer['id']}/acknowledge", {"note": "seen"})[0] == 204
    page.goto("/?q=rows")
    expect(page.locator("tbody .note")).to_contain_text("a: older (bias) older drifts")
    page.get_by_role("link", name="rows/g").click()
    expect(row_of(page, "newer")).to_contain_text("acknowledged by local: seen")
    shelve(page, "older")
    expect(page.locator("#asset-a .pill.bad")).to_have_text("1 alarm")


def test_an_alarm_that_is_shelved_before_its_mail_is_not_mailed(page, works):
    raise_alarms(works, "mailed", "hushed", "heard")
    page.goto("/alarms?site=mailed")
    shelve(page, "hushed")
    with closing(Database(str(works.database))) as database:
        Mailer(database, works.mail_server.settings()).send_due()
    text = works.mail_server.letters[-1][1].get_content()
    assert "heard drifts" in text and "hushed" not in text


def test_bringing_back_a_fault_that_has_cleared_brings_back_its_abnormal(page, works):
    raise_alarms(works, "shelf", "diagnosis", reason="abnormal")
    raise_alarms(works, "shelf", "leak", first=2, reason="fault")
    page.goto("/alarms?site=shelf")
    shelve(page, "leak")
    works.publisher.send([event(3, "alarm_cleared", "leak", "shelf/g", reason="fault")])
    page.get_by_role("link", name="Shelved").click()
    expect(row_of(page, "leak")).to_contain_text("cleared")
    row_of(page, "leak").get_by_role("button", name="Bring back").click()
    page.get_by_role("link", name="Standing").click()
    expect(page.locator("tr.new")).to_contain_text("abnormal")


def test_a_tile_chooses_a_state_and_not_a_word(page, works):
    works.publisher.send([status(who="plate-mill/g", time=time.time())])
    works.publisher.send([status(who="mill/quiet", time=time.time(), status_period=0.1)])
    patiently(lambda: works.fleet.get("/api/gateways?q=mill&state=late"))
    page.goto("/?q=mill")
    page.get_by_role("link", name="1 late").click()
    expect(page.locator("tbody .name")).to_have_text(["mill/quiet"])


def test_an_outcome_reaches_the_filters_the_report_and_the_events_file(page, works, tmp_path):
    raised = 1772400000  # late on 1 March 2026 in UTC, and already the 2nd in the browser's zone
    raise_alarms(works, "closing", "seal", "noise", "open", time=raised)
    page.goto("/alarms?site=closing")
    for source, outcome, note in (("seal", "Real", "=it leaked, badly"), ("noise", "False", "")):
        row_of(page, source).get_by_role("button", name="Outcome").click()
        page.get_by_role("radio", name=outcome).check()
        page.get_by_label("Note").fill(note)
        page.get_by_role("button", name="Save").click()
        expect(row_of(page, source)).to_contain_text(f"Closed as {outcome.lower()}")
    page.mouse.move(0, 0)
    page.get_by_label("to", exact=True).fill("2026-03-01")
    expect(page.locator("main")).to_contain_text("No alarms")
    page.go_back()
    page.get_by_label("Raised from").fill("2026-03-02")
    expect(page.locator("tbody tr")).to_have_count(3)
    page.goto("/report?month=2026-03&site=closing")
    page.emulate_media(media="print")
    expect(page.locator("main")).to_contain_text(
        "Of the 2 alarms with an outcome, 1 was false (50%)"
    )
    expect(page.locator(".caught")).to_contain_text(re.compile(f"{local(raised)}.*it leaked", re.S))
    expect(page.locator("nav")).to_be_hidden()
    assert list(csv.reader(works.fleet.get("/api/events.csv?site=closing").splitlines())) == [
        ["start", "end", "name", "asset"],
        ["2026-03-01T21:20:00Z", "", "'=it leaked, badly", "a"],
    ]
    (path := tmp_path / "events.csv").write_text(works.fleet.get("/api/events.csv?site=closing"))
    log = Log("log", np.array([raised - 60.0, raised + 60.0]), ("x",), np.zeros((2, 1)), dated=True)
    assert [(e.start, e.name) for e in read_events(path, log, [])] == [
        (raised, "=it leaked, badly")
    ]


def test_the_assets_filter_is_in_the_address_and_follows_back(page, works):
    page.goto("/assets?site=works")
    expect(rows := page.locator("tbody tr")).to_have_count(4)
    page.get_by_role("searchbox").press_sequentially("feed")
    expect(rows).to_have_count(1)
    page.go_back()
    expect(rows).to_have_count(4)
    expect(page.get_by_role("searchbox")).to_have_value("")
    page.get_by_role("link", name="side by side").click()
    expect(page.locator(".multiples .spark")).to_have_count(4)


def test_a_mistyped_address_gives_a_page(page, works):
    for address, said in (("/alarm", "no page at"), ("/asset?site=works", "gateway, asset")):
        page.goto(address)
        expect(page.locator("main")).to_contain_text(said)
    assert ask(f"{works.fleet.url}/api/alarm") == (404, '{"detail":"Not Found"}')


def test_a_bad_estimate_and_a_model_with_few_results_are_not_shown_as_sound(page, works):
    lab = {"of": "value", "results": 1, "rmse": 0.1, "bias": 0.1, "last_lab_rmse": None}
    works.publisher.send([summary(1, who="doubtful/g", quality="bad", lab=lab)])
    patiently(lambda: works.fleet.get("/api/assets?site=doubtful"))
    page.goto("/gateway?site=doubtful&gateway=g")
    expect(page.locator("#asset-a")).to_contain_text("the estimate is bad")
    page.goto("/models?site=doubtful")
    expect(page.locator("tbody tr")).to_contain_text("too few lab results to judge it")
