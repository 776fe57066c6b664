"""`backtest`, held to scores that are worked out here from the CSV that `replay` writes."""

import json
import re

import numpy as np
import pandas as pd
import pytest

from tests.support.browser import browsing
from tests.support.system import plantwatch
from tools.cli import main

START = pd.Timestamp("2026-01-01", tz="UTC")
SITE = """
[assets.tank]
estimator = "fusion"
period = "1min"
process_variance = {process_variance}
sensors.a = {{ variance = 0.04, bias_variance = 1e-6, range = [0, 90] }}
sensors.b = {{ variance = 0.04, bias_variance = 1e-6 }}
reference = {{ tag = "lab", variance = 0.01, delay = {delay} }}
"""


def minute(row):
    return (START + pd.Timedelta(minutes=row)).isoformat()


def plant(folder, seed=0, delay=10):
    """`a` is out of its range in rows 300 to 329 and 900 to 959. Two lab results are upsets."""
    rng, rows = np.random.default_rng(seed), np.arange(1500)
    truth = 50 + np.cumsum(rng.normal(0, 0.1, len(rows)))
    log = pd.DataFrame({"time": map(minute, rows), "truth": truth})
    log["a"], log["b"] = truth + rng.normal(0, 0.2, (2, len(rows)))
    log.loc[[*range(300, 330), *range(900, 960)], "a"] = 99 + rng.normal(size=90)
    lab = truth + rng.normal(0, 0.1, len(rows)) + 6 * np.isin(rows, (510, 1110))
    log["lab"] = pd.Series(lab).where(rows % 20 == 10).shift(delay)
    log["noisy"] = truth + rng.normal(0, 1, len(rows))
    log.to_csv(folder / "log.csv", index=False)
    return log


def site(folder, name="site", process_variance=0.01, delay=10, more=""):
    text = SITE.format(process_variance=process_variance, delay=60 * delay) + more
    (folder / f"{name}.toml").write_text(text)
    return folder / f"{name}.toml"


def poor_site(folder):
    path = site(folder, "poor", more="sensors.noisy = { variance = 1 }\n")
    path.write_text(re.sub(r"sensors\.[ab] .*", "", path.read_text()))
    return path


def scores(path, *flags, status=0):
    out = path.with_name("scores.json")
    command = ["backtest", path, path.with_name("log.csv"), "--json", out, *flags]
    assert main(list(map(str, command))) == status
    return json.loads(out.read_text())


def replayed(path):
    out = path.with_name("out.csv")
    assert main(["replay", str(path), str(path.with_name("log.csv")), "--out", str(out)]) == 0
    return pd.read_csv(out)


def test_every_lab_result_is_scored_as_the_estimate_stood_when_it_was_drawn(tmp_path, capsys):
    log, path = plant(tmp_path), site(tmp_path)
    said = replayed(path)
    errors = (said["tank.value"] - log["lab"].shift(-10)).dropna()
    found = scores(path)["assets"]["tank"]["estimates"]["value"]
    assert (found["count"], found["rejected"]) == (len(errors), 2)
    assert found["rmse"] == pytest.approx(np.sqrt((errors**2).mean()))
    assert found["bias"] == pytest.approx(errors.mean())
    within = errors.abs() <= 2 * said["tank.value.sd"][errors.index]
    assert found["within_2sd"] == pytest.approx(within.mean())
    assert found["rmse"] > 4 * found["rmse_without_rejected"]
    assert "The results include 2 which the asset rejected" in capsys.readouterr().out


def test_a_result_with_no_delay_is_not_scored_against_an_estimate_that_has_seen_it(tmp_path):
    log, path = plant(tmp_path, delay=0), site(tmp_path, delay=0)
    said = replayed(path)
    before, after = ((said[c] - log["lab"]).dropna() for c in ("tank.lab.predicted", "tank.value"))
    found = scores(path)["assets"]["tank"]["estimates"]["value"]
    assert found["rmse"] == pytest.approx(np.sqrt((before**2).mean()))
    assert found["rmse"] > np.sqrt((after**2).mean())


def test_a_column_of_the_truth_scores_every_row(tmp_path):
    log, path = plant(tmp_path), site(tmp_path)
    errors = replayed(path)["tank.value"] - log["truth"]
    found = scores(path, "--truth", "tank.value=truth")["assets"]["tank"]["estimates"]["value"]
    assert (found["count"], found["rmse"]) == (1500, pytest.approx(np.sqrt((errors**2).mean())))


def test_with_no_lab_and_no_truth_the_predictions_of_the_readings_are_scored(tmp_path):
    (log := plant(tmp_path).assign(lab=np.nan)).to_csv(tmp_path / "log.csv", index=False)
    path = site(tmp_path)
    path.write_text(re.sub("reference.*", "", path.read_text()))
    errors = (replayed(path)["tank.b.predicted"] - log["b"]).dropna()
    found = scores(path)["assets"]["tank"]["estimates"]["b.predicted"]
    assert (found["count"], found["rmse"]) == (1499, pytest.approx(np.sqrt((errors**2).mean())))
    assert 0.9 < found["within_2sd"] < 0.99


def test_alarms_are_scored_against_the_known_events(tmp_path, capsys):
    plant(tmp_path)
    alarm = replayed(path := site(tmp_path))["tank.alarm"].to_numpy() == 1
    (events := tmp_path / "events.csv").write_text(
        f"Name;Start;End;Asset\nseal;{minute(940)};{minute(1000)};tank\nquiet;{minute(1300)};;\n"
        f"elsewhere;{minute(310)};;pump\nlast year;2025-01-01 08:00;;\n"
    )
    found = scores(path, "--events", events, "--lead", "1h")["assets"]["tank"]
    first = 880 + alarm[880:].argmax()
    assert [(e["name"], e["found"], e["warning"]) for e in found["events"]] == [
        ("seal", True, 60 * (940 - first)),
        ("quiet", False, None),
    ]
    healthy = np.delete(alarm, [*range(880, 1001), *range(1240, 1301)])
    assert (found["alarms"]["count"], found["alarms"]["false"]) == (2, 1)
    assert found["alarms"]["healthy_time_in_alarm"] == pytest.approx(healthy.mean())
    assert found["alarms"]["false_per_month"] == pytest.approx(30.4375 * 1440 / len(healthy))
    warned = capsys.readouterr().err
    assert "does not have are left out: pump" in warned
    assert "1 of 3 events lie outside the scored rows" in warned


def test_the_worse_model_exits_with_1_and_equal_models_tie(tmp_path):
    plant(tmp_path)
    good, twin = site(tmp_path), site(tmp_path, "twin", 0.011)
    poor = poor_site(tmp_path)
    truth = ("--truth", "tank.value=truth")
    assert scores(poor, "--against", good, *truth, status=1)["against"]["outcome"] == "worse"
    assert scores(good, "--against", poor, *truth)["against"]["outcome"] == "better"
    assert scores(good, "--against", twin, *truth)["against"]["outcome"] == "tie"
    assert scores(good, "--against", good)["against"]["outcome"] == "tie"


def test_a_tie_says_whether_anything_could_be_compared(tmp_path, capsys):
    plant(tmp_path)
    path = site(tmp_path)
    assert scores(path, "--against", path)["against"]["compared"]
    (tmp_path / "stopped.toml").write_text(
        f'{path.read_text()}running = {{ tag = "b", above = 999 }}'
    )
    stopped = tmp_path / "stopped.toml"
    against = scores(stopped, "--against", stopped)["against"]
    assert (against["outcome"], against["compared"]) == ("tie", False)
    assert "Outcome: untested" in capsys.readouterr().out


def test_a_mistyped_result_does_not_make_a_tie_of_a_plain_difference(tmp_path):
    log = plant(tmp_path)
    log.loc[720, "lab"] *= 100
    log.to_csv(tmp_path / "log.csv", index=False)
    good, poor = site(tmp_path), poor_site(tmp_path)
    assert scores(poor, "--against", good, status=1)["against"]["outcome"] == "worse"


def test_a_model_that_misses_an_event_is_worse_however_quiet_it_is(tmp_path):
    plant(tmp_path)
    alert, deaf = site(tmp_path), site(tmp_path, "deaf")
    deaf.write_text("".join(x for x in deaf.read_text().splitlines(True) if "sensors.a" not in x))
    (events := tmp_path / "events.csv").write_text(f"start,end\n{minute(900)},{minute(960)}\n")
    found = scores(deaf, "--against", alert, "--events", events, status=1)
    assert found["assets"]["tank"]["alarms"]["false"] == 0
    assert found["against"]["assets"]["tank"]["events"][0]["found"]


def fitted_on(log, rows):
    samples = [[START.timestamp() + 60 * row, log["b"][row].item()] for row in (0, 200, 400)]
    return (
        f'fitted = {{ at = "{minute(9999)}", version = "0.3.0", start = "{minute(0)}", '
        f'end = "{minute(rows - 1)}", sample_tag = "b", samples = {samples} }}\n'
    )


def test_rows_that_either_model_was_fitted_on_are_not_scored(tmp_path, capsys):
    log, truth = plant(tmp_path), ("--truth", "tank.value=truth")

    def count(path, *flags):
        return scores(path, *truth, *flags)["assets"]["tank"]["estimates"]["value"]["count"]

    old, new = (site(tmp_path, f"on {rows}", more=fitted_on(log, rows)) for rows in (500, 1000))
    assert (count(old), count(old, "--against", new)) == (1000, 500)
    assert count(old, "--from", minute(250), "--leave-out", f"{minute(1400)}..") == 1150
    assert "was fitted on 22% of the scored rows" in capsys.readouterr().err
    whole = site(tmp_path, "whole", more=fitted_on(log, 1500))
    assert main(["backtest", str(whole), str(tmp_path / "log.csv")]) == 2
    assert "has no row that the models were not fitted on" in capsys.readouterr().err
    plant(tmp_path, seed=1)  # a sister plant, on the same dates
    assert count(whole) == 1500


def test_like_machines_share_one_warning_of_their_fitted_rows(tmp_path, capsys):
    path = site(tmp_path, more=fitted_on(plant(tmp_path), 500))
    path.write_text("".join(path.read_text().replace("tank", f"tank{i}") for i in range(6)))
    scores(path, "--to", minute(520))
    (warning,) = re.findall(".*was fitted on.*", capsys.readouterr().err)
    assert "tank0, tank1, tank2, tank3 and 2 more: the model was fitted on 500 of" in warning


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("when,name\n2026-01-01,seal\n", "needs a column 'start'"),
        ("start,name\nsoon,seal\n", "line 2, column 'start': 'soon'"),
        ("start,end\n2026-01-02,2026-01-01\n", "line 2: its end is before its start"),
        ("start,end,name\n,2026-01-01,seal\n", "line 2: has no start"),
    ],
)
def test_a_mistake_in_the_events_is_named_with_its_line(tmp_path, capsys, text, said):
    plant(tmp_path)
    (events := tmp_path / "events.csv").write_text(text)
    command = ["backtest", site(tmp_path), tmp_path / "log.csv", "--events", events]
    assert main(list(map(str, command))) == 2
    assert said in capsys.readouterr().err


def test_the_page_opens_with_the_answer_and_zooms_with_no_network(tmp_path):
    plant(tmp_path)
    (events := tmp_path / "events.csv").write_text(f"start,name\n{minute(930)},</script><b>seal\n")
    flags = "--events", events, "--report", tmp_path / "page.html"
    plantwatch("backtest", site(tmp_path), tmp_path / "log.csv", *flags)
    with browsing(1000) as page:
        page.set_content((tmp_path / "page.html").read_text())
        assert "tank.value has an RMSE of" in page.locator(".callout").first.inner_text()
        assert page.get_by_role("cell", name="</script><b>seal").count() == 1
        assert page.get_by_role("cell", name="out_of_range", exact=True).count() == 1
        assert page.get_by_text("The estimate less the lab result").count() == 1
        shown = "document.querySelector('figure').plots.map(p => p.scales.x.max - p.scales.x.min)"
        assert set(page.evaluate(shown)) == {1499 * 60}
        box = page.locator(".u-over").first.bounding_box()
        page.mouse.move(box["x"] + 0.25 * box["width"], box["y"] + 50)
        page.mouse.down()
        page.mouse.move(box["x"] + 0.5 * box["width"], box["y"] + 50, steps=3)
        page.mouse.up()
        assert page.evaluate(shown) == pytest.approx([1499 * 15] * 4, rel=0.02)
