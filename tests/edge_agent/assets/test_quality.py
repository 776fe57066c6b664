"""What is derived from a value is as good as its sources: no better, and no worse."""

import math
import random

import pytest

from edge_agent.assets.columns import Columns
from edge_agent.assets.engine import Engine
from edge_agent.assets.values import Quality
from edge_agent.site.file import site_from
from edge_agent.state import checkpoint
from tests.support.lag_assets import FAMILIES, LEVEL, NOISE_SD, OUTPUTS, asset_table, write_models

PATIENCE, DAY = 10, 86_400  # seconds; the first is the default silent_after at a period of 1 s


class Bench:
    """A site in made-up time, whose tags read the plant at rest unless they are `dead`."""

    def __init__(self, folder, tags="abu", **keys):
        write_models(folder)
        self.site, self._tags = site_from(keys, folder / "site.toml"), tags
        self.engine, self.time, self._rng = Engine(self.site), 0.0, random.Random(0)

    def run(self, steps=1, dead="", **values):
        """The last outcome of each asset that stepped."""
        found = {}
        for _ in range(steps):
            self.time += 1
            read = {t: self._rng.gauss(LEVEL, NOISE_SD) for t in self._tags if t not in dead}
            found |= {o.asset.name: o for o in self.engine.step(self.time, read | values)}
        return found

    def restart(self, away):
        saved, self.engine = checkpoint.pack(self.engine.assets), Engine(self.site)
        self.time += away
        assert checkpoint.unpack(saved, self.engine.assets, self.time) == []

    def computed(self, name):
        return self.engine.computed()[name]


def with_copy(folder, family):
    assets = {"x": asset_table(family)}
    return Bench(folder, assets=assets, computed={"copy": f"x.{OUTPUTS[family]}"})


def device(period=1, **tags):
    tags = {tag: {"address": i} | keys for i, (tag, keys) in enumerate(tags.items())}
    return {"url": "tcp://127.0.0.1", "period": period, "tags": tags}


@pytest.mark.parametrize("family", FAMILIES)
def test_an_estimate_coasts_without_readings_and_is_bad_after_silent_after(tmp_path, family):
    bench = with_copy(tmp_path, family)
    assert bench.run(30)["x"].quality is Quality.LIVE
    for age in range(1, PATIENCE + 1):
        outcome = bench.run(dead="ab")["x"]
        assert (outcome.quality, outcome.age, outcome.fed) == (Quality.COASTING, age, False)
    assert bench.run(dead="ab")["x"].quality is Quality.BAD
    assert math.isnan(bench.computed("copy"))
    assert bench.run(10)["x"].quality is Quality.LIVE
    assert math.isfinite(bench.computed("copy"))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("away", "usable"), [(3, True), (DAY, False), (-3, False), (-DAY, False)])
def test_the_time_that_the_agent_was_away_counts_and_a_clock_set_back_hides_it(
    tmp_path, family, away, usable
):
    bench = with_copy(tmp_path, family)
    bench.run(30)
    bench.run(5, dead="ab")
    bench.restart(away)
    assert bench.run(dead="ab")["x"].quality.usable == usable


@pytest.mark.parametrize("family", sorted({*FAMILIES} - {"soft", "fusion"}))
def test_one_sensor_of_two_is_enough_but_every_input_is_needed(tmp_path, family):
    bench = with_copy(tmp_path, family)
    bench.run(30)
    assert bench.run(30, dead="b")["x"].quality is Quality.LIVE
    assert bench.run(PATIENCE, dead="u")["x"].quality is Quality.HELD
    assert bench.run(1, dead="u")["x"].quality is Quality.BAD


@pytest.mark.parametrize(("family", "word"), [("switching", "mode"), ("diagnosis", "fault")])
def test_a_word_goes_bad_with_the_numbers(tmp_path, family, word):
    bench = with_copy(tmp_path, family)
    columns = Columns(bench.engine.assets["x"])
    place = columns.names.index(f"x.{word}")
    assert isinstance(columns.trusted(bench.run(30)["x"])[place], str)
    assert math.isnan(columns.trusted(bench.run(PATIENCE + 1, dead="ab")["x"])[place])


def test_a_chain_of_estimates_goes_bad_with_its_first_and_has_its_age(tmp_path):
    first = asset_table("fusion")
    second = asset_table("custom", a="twice", b="x.value") | {
        "sensors": {tag: {"silent_after": DAY} for tag in ("twice", "x.value")}
    }
    bench = Bench(tmp_path, assets={"x": first, "y": second}, computed={"twice": "x.value + 0 * u"})
    bench.run(30)
    last = bench.run(4, dead="ab")["y"]
    assert (last.quality, last.age, last.fed) == (Quality.COASTING, 4, False)
    assert {o.quality for o in bench.run(PATIENCE - 3, dead="ab").values()} == {Quality.BAD}


def test_a_slow_analyser_keeps_an_estimate_good_between_its_results(tmp_path):
    table = asset_table("fusion")
    table["sensors"]["b"]["period"] = 600
    bench = Bench(tmp_path, assets={"x": table})
    bench.run(1)
    assert bench.run(500, dead="ab")["x"].quality is Quality.HELD


@pytest.mark.parametrize("rule", [{"new": "change"}, {"new_period": 600}, {"new_counter": "n"}])
def test_a_formula_stands_exactly_while_the_device_vouches_for_a_held_tag(tmp_path, rule):
    devices = {"plc": device(a={}, n={}, share=rule)}
    bench = Bench(tmp_path, "a", devices=devices, computed={"load": "0 * a + 3 * share"})
    bench.run(2000, **{"share.standing": 2.0})
    assert bench.computed("load") == 6
    bench.run(share=4.0)
    bench.run()
    assert math.isnan(bench.computed("load"))


def test_a_steady_input_and_a_steady_running_tag_count_though_they_are_never_new(tmp_path):
    devices = {"plc": device(a={}, b={}, u={"new": "change"}, on={"new": "change"})}
    table = asset_table("custom") | {"running": {"tag": "on", "above": 0}}
    bench = Bench(tmp_path, "ab", devices=devices, assets={"x": table})
    assert bench.engine.standing_tags == ("u", "on")
    assert bench.run(50, **{"u.standing": LEVEL, "on.standing": 1})["x"].quality is Quality.HELD
    assert bench.run(PATIENCE + 1, **{"on.standing": 1})["x"].quality is Quality.BAD


@pytest.mark.parametrize(("away", "used"), [(0, True), (15, False)])
def test_a_reading_that_waited_through_a_stop_is_not_new_after_it(tmp_path, away, used):
    bench = Bench(tmp_path, assets={"x": asset_table("fusion") | {"period": 10}})
    bench.run(15)
    bench.restart(away)
    assert bench.run(6, dead="ab")["x"].fed == used


@pytest.mark.parametrize("step", [DAY, -DAY])
def test_a_step_of_the_clock_ages_nothing(tmp_path, step):
    devices = {"plc": device(a={}, b={}), "slow": device(10, u={})}
    assets, computed = {"x": asset_table("fusion")}, {"sum": "x.value + u"}
    bench = Bench(tmp_path, devices=devices, assets=assets, computed=computed)
    bench.run(30)
    (outcome,) = bench.engine.step_others(bench.engine.step_loops(31 + step, {}, step))
    assert (outcome.quality, outcome.age) == (Quality.COASTING, 1)
    assert bench.computed("sum") == pytest.approx(2 * LEVEL, abs=0.5)


def test_a_gateway_that_learns_the_time_after_it_has_started_counts_its_time_away(tmp_path):
    bench = with_copy(tmp_path, "fusion")
    bench.run(30)
    bench.restart(0)
    assert bench.run(dead="ab")["x"].quality is Quality.COASTING
    (outcome,) = bench.engine.step_others(bench.engine.step_loops(32 + DAY, {}, DAY))
    assert outcome.quality is Quality.BAD


def test_an_engine_that_takes_over_has_the_estimates_of_the_assets_that_it_keeps(tmp_path):
    assets = {"x": asset_table("fusion") | {"period": 100}}
    bench = Bench(tmp_path, assets=assets)
    bench.run(5)
    site = site_from({"assets": assets, "computed": {"copy": "x.value"}}, bench.site.path)
    old, bench.engine = bench.engine, Engine(site, keep=bench.engine.assets)
    bench.engine.continue_from(old)
    assert bench.run() == {}
    assert bench.computed("copy") == pytest.approx(LEVEL, abs=0.5)
