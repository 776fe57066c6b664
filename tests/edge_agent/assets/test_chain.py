import csv
import math

import pytest

from edge_agent.assets.engine import Engine
from edge_agent.common.errors import InputError
from edge_agent.site.file import site_from
from tests.support.system import plantwatch


def fusion(tag, period=1, **keys):
    sensors = {tag: {"variance": 1e-12, "stuck_after": 0}}
    return {
        "estimator": "fusion",
        "period": period,
        "process_variance": 1e3,
        "sensors": sensors,
    } | keys


def engine(tmp_path, **site):
    return Engine(site_from(site, tmp_path / "site.toml"))


def estimates(engine, time, values):
    found = engine.step(time, values)
    return {o.asset.name: o.report.estimate.mean[0] if o.report else None for o in found}


def test_assets_and_computed_tags_step_in_the_order_that_they_need(tmp_path):
    site = engine(
        tmp_path,
        computed={"margin": "10 - first.value", "double": "2 * a"},
        assets={
            "last": fusion("second.value"),
            "second": fusion("margin"),
            "first": fusion("double"),
        },
    )
    assert site.tags_among(("a", "unused"), "there") == ["a"]
    for time in range(3):
        expected = {"first": 2 * time, "second": 10 - 2 * time, "last": 10 - 2 * time}
        assert estimates(site, time, {"a": time}) == pytest.approx(expected, abs=1e-6)


def test_a_slow_tag_stands_until_its_poll_is_due_and_a_bad_one_carries_through(tmp_path):
    def device(tag, period):
        return {"url": "tcp://127.0.0.1", "period": period, "tags": {tag: {"address": period}}}

    site = engine(
        tmp_path,
        devices={"quick": device("a", 1), "slow": device("b", 3)},
        computed={"sum": "a + b", "more": "sum + 100"},
    )
    rows = [{"a": 0, "b": 10}, {"a": 1}, {}, {"a": 3, "b": 20}, {"a": 4}, {"a": 5}, {"a": 6}]
    made = [site.step(time, row) or site.computed()["more"] for time, row in enumerate(rows)]
    assert made == pytest.approx([110, 111, math.nan, 123, 124, 125, math.nan], nan_ok=True)


def test_an_estimate_is_new_once_a_step_and_is_no_tag_when_its_sensors_are_dead(tmp_path):
    site = engine(
        tmp_path,
        computed={"copy": "slow.value"},
        assets={"slow": fusion("a", period=20), "quick": fusion("copy")},
    )
    used, alarmed = [], []
    for time in range(520):
        *_, quick = site.step(time, {"a": 5.0} if time < 100 else {})
        used += [time] * bool(quick.report.status[0] == 0)
        alarmed += [time] * bool(quick.asset.alarms)
    assert used == list(range(0, 120, 20))  # only while there is a reading behind it
    assert 300 < alarmed[0] < 305  # ten of the slow periods later, and not ten of its own
    assert math.isnan(site.computed()["copy"])


def test_running_may_be_computed(tmp_path):
    running = {"tag": "on", "above": 0.5}
    site = engine(
        tmp_path, computed={"on": "a > 1 and b > 1"}, assets={"x": fusion("a", running=running)}
    )
    assert estimates(site, 0, {"a": 2, "b": 2}) == pytest.approx({"x": 2})
    assert estimates(site, 1, {"a": 2, "b": 0}) == {"x": None}


def test_a_real_tag_with_the_name_of_a_column_is_still_read_from_the_plant(tmp_path):
    site = engine(tmp_path, assets={"x": fusion("a"), "y": fusion("x.value")})
    assert site.tags_among(("a", "x.value"), "there") == ["a", "x.value"]
    assert estimates(site, 0, {"a": 1, "x.value": 9}) == pytest.approx({"x": 1, "y": 9})


@pytest.mark.parametrize(
    ("site", "said"),
    [
        ({"computed": {"p": "p + 1"}}, "computed.p: is in a circle"),
        ({"computed": {"p": "x.value"}, "assets": {"x": fusion("p")}}, "circle: it needs"),
        ({"assets": {"x": fusion("y.value"), "y": fusion("x.value")}}, "circle"),
        ({"computed": {"p": "1 +"}}, "computed.p: it ends"),
        ({"computed": {"p": "x.valeu"}, "assets": {"x": fusion("a")}}, "computed.p.*'x.value'"),
    ],
)
def test_a_circle_or_an_unknown_name_is_refused(tmp_path, site, said):
    with pytest.raises(InputError, match=said):
        engine(tmp_path, **site).tags_among(("a",), "there")


def test_replay_writes_computed_tags_as_columns(tmp_path):
    (tmp_path / "site.toml").write_text('[computed]\nduty = "4 * flow * (hot - cold)"')
    (tmp_path / "log.csv").write_text("time,flow,hot,cold\n0,1,30,20\n1,2,,20\n2,2,25,20\n")
    plantwatch("replay", "site.toml", "log.csv", "--out", "out.csv", cwd=tmp_path)
    with (tmp_path / "out.csv").open() as file:
        assert [row["duty"] for row in csv.DictReader(file)] == ["40", "", "40"]
