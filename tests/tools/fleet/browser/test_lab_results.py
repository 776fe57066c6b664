"""What an operator types is what a real agent gets, and the page says what came of it."""

import json
import re
import time

from playwright.sync_api import expect

from tests.support.fleet_works import local, patiently


def enter(page, text, sampled_at):
    page.get_by_role("button", name="Enter a lab result").click()
    page.get_by_label("Result", exact=True).fill(text)
    page.get_by_label("Sampled at").fill(local(sampled_at).replace(" ", "T").removesuffix(":00"))
    page.get_by_role("button", name="Send").click()


def a_new_second():
    """Waits for one, so that no two samples share their time."""
    time.sleep(1.2 - time.time() % 1)
    return int(time.time())


def rows_of(page, sampled_at):
    return page.locator(".results tr", has_text=local(sampled_at))


def test_a_comma_is_a_decimal_mark_and_the_time_is_in_the_browsers_zone(page, works):
    heard, sampled_at = works.broker.subscribe(), a_new_second()
    page.goto(works.address("tank"))
    expect(page.locator("nav")).to_contain_text(re.compile("Times in Asia/(Kolkata|Calcutta)"))
    enter(page, "1.242,0", sampled_at)
    expect(page.locator("output")).to_contain_text("nothing between the thousands")
    page.get_by_label("Result", exact=True).fill("12,42")
    page.get_by_role("button", name="Send").click()
    expect(rows_of(page, sampled_at)).to_contain_text(re.compile(r"12\.42.*used", re.S))
    (sent,) = heard.of("command")
    assert (sent["value"], sent["sampled_at"]) == (12.42, sampled_at)
    assert "UTC" not in page.locator("#present").inner_text()


def test_a_far_value_is_not_sent_until_it_is_vouched_for_and_can_then_be_withdrawn(page, works):
    heard, sampled_at = works.broker.subscribe(), a_new_second()
    page.goto(works.address("tank"))
    enter(page, "1e300", sampled_at)
    expect(page.locator(".needs")).to_contain_text("1e+300 is far from the estimate, 12.")
    page.get_by_role("checkbox", name="I have checked it").check()
    page.get_by_label("Result", exact=True).fill("14,1")  # which takes the tick away
    page.get_by_role("button", name="Send").click()
    expect(page.locator(".needs")).to_contain_text("14.1 is far")
    assert not heard.of("command")
    page.get_by_role("checkbox", name="I have checked it").check()
    page.get_by_role("button", name="Send").click()
    expect(row := rows_of(page, sampled_at)).to_contain_text("used")
    row.get_by_role("button", name="Withdraw").click()
    page.get_by_role("dialog").get_by_role("button", name="Withdraw").click()
    expect(row).to_contain_text("withdrawn")
    patiently(lambda: abs(works.summary("tank")["values"]["value"]["last"] - 12.5) < 0.2)


def test_a_second_result_for_a_sample_corrects_the_first(page, works):
    sampled_at, before = a_new_second(), works.summary("tank")["lab"]["results"]
    page.goto(works.address("tank"))
    enter(page, "12.61", sampled_at)
    expect(rows := rows_of(page, sampled_at)).to_contain_text("used")
    enter(page, "12.46", sampled_at)
    page.get_by_role("checkbox", name="already has the result 12.61").check()
    page.get_by_role("button", name="Send").click()
    expect(rows.filter(has_text="withdrawn").locator("s")).to_have_text("12.61")
    rows.filter(has_text="used").get_by_role("button", name="Correct").click()
    page.get_by_label("Result", exact=True).fill("12,47")
    page.get_by_role("button", name="Send").click()
    expect(rows.filter(has_text="used").locator("td").nth(1)).to_have_text("12.47")
    works.await_summary("tank")
    assert works.summary("tank")["lab"]["results"] == before + 1


def test_a_result_that_the_gateway_rejects_ends_as_rejected(page, works):
    page.goto(works.address("tank"))
    enter(page, "12.52", int(time.time()) - 7200)
    expect(page.locator(".commands tr").first).to_contain_text(re.compile("12.52.*rejected", re.S))
    page.goto("/record")
    expect(page.locator("tbody tr").first.locator(".pill.bad")).to_have_text("rejected")


def test_a_wild_result_is_marked_at_the_edge_and_can_be_confirmed(page, works):
    works.send_result("tank", 12.52, earlier := a_new_second())
    works.send_result("tank", 125.2, sampled_at := a_new_second())
    page.goto(works.address("tank"))
    expect(row := rows_of(page, sampled_at)).to_contain_text("awaits confirmation")
    expect(rows_of(page, earlier).locator("td").nth(1)).to_have_text("12.52")
    expect(page.locator("figure.estimate")).to_have_attribute("data-beyond", "1")
    row.get_by_role("button", name="Confirm").click()
    expect(page.locator(".consequence")).to_contain_text("decimal point")
    page.get_by_role("dialog").get_by_role("button", name="Confirm").click()
    expect(row).to_contain_text("used")
    row.get_by_role("button", name="Withdraw").click()
    page.get_by_role("dialog").get_by_role("button", name="Withdraw").click()
    expect(row).to_contain_text("withdrawn")
    works.mend("tank")


def test_the_error_says_how_many_results_it_is_over_and_the_table_outlasts_other_events(
    page, works
):
    for n in range(37):
        works.send_result("kiln", round(65 + n / 1000, 3), time.time() - 0.2)
        time.sleep(0.15)
    patiently(lambda: works.summary("kiln")["lab"]["results"] > 30)
    page.goto(works.address("kiln"))
    expect(page.locator(".lab")).to_contain_text(re.compile(r"over the last 30 results of 3\d"))
    refused = json.dumps({"command": "withdraw", "asset": "kiln", "sampled_at": 1})
    works.publisher.send([("plantwatch/v1/works/gw/command", refused)] * 50)
    expect(page.locator("#sensors .tag", has_text="command_refused")).not_to_have_count(0)
    expect(page.locator(".results tbody tr")).to_have_count(8)
    page.goto("/models?q=kiln")
    expect(page.locator("tbody tr")).to_contain_text(re.compile(r"RMS error \S+ over the last 30"))


def test_a_result_is_listed_once_though_the_agent_is_killed_just_after_it(page, works):
    works.plant.held["assay"] = 0.4375
    page.goto(works.address("brine"))
    expect(rows := page.locator(".results tr", has_text="0.4375")).to_have_count(1)
    works.agent.close()
    works.start_agent()
    works.await_summary("brine")
    page.reload()
    expect(rows).to_have_count(1)


def test_a_late_answer_does_not_close_another_dialog(page, works):
    page.goto(works.address("tank"))
    slow = []
    page.route("**/api/commands", lambda route: slow.append(route))
    enter(page, "12.53", a_new_second())
    page.get_by_role("button", name="Close").click()
    page.get_by_role("button", name="Enter a lab result").click()
    page.get_by_label("Result", exact=True).fill("12.4")
    slow[0].continue_()
    expect(page.locator("#toast")).to_contain_text("done")
    expect(page.get_by_label("Result", exact=True)).to_have_value("12.4")
    expect(page.locator(".results")).to_contain_text("12.53")
