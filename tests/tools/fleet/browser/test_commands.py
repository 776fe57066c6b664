"""A command is obeyed soon or never, by this agent and by a released one."""

import re
import signal

from playwright.sync_api import expect

from tests.support.agent import Agent, Tank, tank_site
from tests.support.fleet import Fleet
from tests.support.fleet_works import local, patiently
from tests.support.releases import plantwatch_of


def test_a_command_that_reaches_a_gateway_late_has_expired(page, works, own, tmp_path):
    flags = "--mqtt", works.broker.url, "--db", tmp_path / "f", "--commands", "--command-expiry", 4
    hasty = own(Fleet(tmp_path, *flags))
    patiently(lambda: any(a["time"] and not a["stale"] for a in hasty.get("/api/assets?q=pump")))
    page.goto(hasty.url + works.address("pump"))
    page.get_by_role("button", name="This is normal now").click()
    expect(page.get_by_role("dialog")).to_contain_text("within 4 s, it expires")
    heard, entry = works.broker.subscribe(), page.locator(".commands tr")
    works.agent.process.send_signal(signal.SIGSTOP)
    try:
        page.get_by_role("button", name="Learn it").click()
        expect(entry).to_contain_text(re.compile("expired.*no answer came", re.S))
    finally:
        works.agent.process.send_signal(signal.SIGCONT)
    refusal = heard.event("command_refused")
    expect(entry).to_contain_text(f"answered at {local(refusal['time'])}")
    expect(entry.locator(".pill")).to_have_text("expired")
    assert works.await_summary("pump")["state"] == "running"


def test_a_relearn_shows_what_it_will_end_when_it_was_obeyed_and_when_it_will_be_done(page, works):
    works.plant.offsets["TT20417C"] = 3.0
    page.goto(works.address("pump"))
    expect(page.locator(".alarms")).to_contain_text("TT20417C")
    page.get_by_role("button", name="This is normal now").click()
    expect(page.locator(".consequence")).to_contain_text(re.compile("This will end.*TT20417C"))
    page.get_by_label("Learn for").select_option("3600")
    heard = works.broker.subscribe()
    page.get_by_role("button", name="Learn it").click()
    obeyed = heard.event("command_accepted")["time"]
    expect(page.locator(".commands tr").first).to_contain_text(f"obeyed at {local(obeyed)}")
    expect(page.locator(".diagnosis")).to_contain_text(re.compile(r"ends at about \d{4}-"))
    works.plant.offsets.clear()
    page.get_by_role("button", name="Take it back").click()
    page.get_by_role("dialog").get_by_role("button", name="Take it back").click()
    expect(page.locator(".diagnosis")).not_to_contain_text("learning")
    page.goto("/models?q=pump&site=works")
    expect(page.locator("[data-label=Relearns]")).to_have_text("1")
    works.mend("pump")


def test_a_released_agent_shows_in_full_and_takes_a_lab_result(page, works, own, tmp_path):
    lab = '[assets.tank.reference]\ntag = "lab"\nvariance = 0.01\nfrom_command = true\nmax_delay = 200'
    site = tank_site(tmp_path, (tank := own(Tank())).port, works.broker.url, more=lab, period=0.2)
    text = site.read_text().replace('"works"', '"released"')
    site.write_text(text.replace("status_period = 0.2", "status_period = 5"))
    own(Agent(site, plantwatch_of("0.2")))
    patiently(lambda: any(a["time"] for a in works.fleet.get("/api/assets?site=released")))
    page.goto("/asset?site=released&gateway=gw&asset=tank")
    expect(page.locator("figure")).not_to_have_count(0)
    page.wait_for_timeout(1500)  # the dialog's whole second must be after the agent's start
    page.get_by_role("button", name="Enter a lab result").click()
    page.get_by_label("Result", exact=True).fill("20,05")
    page.get_by_role("button", name="Send").click()
    expect(page.locator(".commands .pill")).to_have_text("used")
    expect(page.locator(".results")).to_contain_text("20.05")
    expect(page.get_by_role("button", name="Withdraw")).to_have_count(0)
    tank.offsets["b"] = 2.0
    page.goto("/assets?site=released")
    expect(page.locator("tbody tr .priority")).to_have_text("medium")
    expect(page.locator("[data-label=Suspect]")).to_have_text("b")
