"""A loop writes only on live readings, and `check` refuses one whose sources cannot give them."""

import random

import pytest

from edge_agent.common.errors import InputError
from edge_agent.prepared import prepare
from edge_agent.site.pace import cycle_period
from tests.support.loop import TAGS, write_site

FLOAT = 'type = "float32"'
TRANSMITTERS = {"a": f"address = 30, {FLOAT}", "b": f"address = 32, {FLOAT}"}
SLOW = '[devices.slow]\nurl = "tcp://127.0.0.1:2"\nperiod = 60\ntags.s = { address = 0 }\n'
BUS = '[devices.bus]\nurl = "mqtt://127.0.0.1:2"\ntags.m = { topic = "t", period = 60 }\n'


def fusion(*sensors, period=1):
    listed = ", ".join(f"{tag} = {{ variance = 0.01 }}" for tag in sensors)
    keys = (
        f'estimator = "fusion"\nperiod = {period}\nprocess_variance = 1\nsensors = {{ {listed} }}'
    )
    return f"[assets.fused]\n{keys}\n"


def engine_with(folder, role, formula, more="", asset="", **tags):
    """The loop's tag `role` is computed."""
    kept = {tag: keys for tag, keys in (TAGS | TRANSMITTERS | tags).items() if tag != role}
    more = f'{more}[computed]\n{role} = "{formula}"'
    return prepare(write_site(folder, tags=kept, more=more, asset=asset)).engine


def writes(engine, times, dead=()):
    """Whether the loop wrote at each."""
    rng, found = random.Random(0), []
    for time in times:
        values = {tag: rng.gauss(40, 0.05) for tag in ("y", "a", "b", "s")}
        values |= {"u": 40, "sp": 40, "permissive": 1, "on": 1}
        given = {t: v for t, v in values.items() if t not in (*dead, *engine.computed_names)}
        found.append(any(outcome.writes for outcome in engine.step(time, given)))
    return found


@pytest.mark.parametrize(
    ("role", "formula"),
    [
        ("y", "fused.value"),
        ("y", "fused.value + 0 * u"),
        ("u", "40 + 0 * fused.value"),
        ("sp", "40 + 0 * fused.value"),
        ("permissive", "fused.value > 0"),
        ("permissive", "fused.value.sd < 1000 or fused.alarm"),
    ],
)
def test_it_goes_on_with_one_transmitter_and_stops_at_the_step_that_has_none(
    tmp_path, role, formula
):
    engine = engine_with(tmp_path, role, formula, fusion("a", "b"))
    assert all(writes(engine, range(10))[5:] + writes(engine, range(10, 40), dead="a"))
    assert not any(writes(engine, range(40, 43), dead="ab"))
    assert engine.assets["hx"].controller.state == "tripped"


def test_a_slow_analyser_does_not_keep_a_loop_going_when_its_transmitter_dies(tmp_path):
    engine = engine_with(tmp_path, "y", "fused.value", SLOW + fusion("a", "s"))
    assert all(writes(engine, range(10))[5:])
    assert not any(writes(engine, range(10, 20), dead="as"))


def test_it_trips_when_nothing_says_any_more_whether_the_plant_runs(tmp_path):
    running = 'running = { tag = "on", above = 0 }'
    engine = engine_with(tmp_path, "y", "a", asset=running, on="address = 40")
    assert all(writes(engine, range(10))[5:])
    assert not any(writes(engine, range(10, 30), dead=["on"])[12:])


@pytest.mark.parametrize(
    ("role", "formula", "more", "said"),
    [
        ("permissive", "m", BUS, "comes from 'm', and devices.bus.tags.m.period is "),
        ("y", "fused.value", fusion("a", period=5), "assets.fused.period is 5"),
        ("u", "fused.value", SLOW + fusion("s"), "'fused.value', which comes from 's', and dev"),
        ("permissive", "not fused.alarm", SLOW + fusion("s"), "devices.slow.period"),
        ("y", "a + trim", "", "whenever it is steady.*tags.trim.new is 'change'"),
        ("sp", "2 * trim", "", "whenever it is steady"),
    ],
)
def test_check_names_the_source_that_cannot_keep_a_loop_live(tmp_path, role, formula, more, said):
    with pytest.raises(InputError, match=rf"assets\.hx\.control: .*'{role}'.*{said}"):
        engine_with(tmp_path, role, formula, more, trim='address = 40, new = "change"')


def test_a_set_point_may_come_from_slow_sources(tmp_path):
    engine_with(tmp_path, "sp", "fused.value + m", SLOW + BUS + fusion("s", period=60))


@pytest.mark.parametrize(
    ("periods", "loops", "cycle"),
    [
        ([0.3, 1], [], 0.3),
        ([0.25, 1], [1], 0.25),
        ([0.1982, 0.2], [0.2], 0.2),
        ([0.3, 1], [1], 0.25),
        ([2, 3], [2, 3], 1),
        ([1, 2**0.5], [1, 2**0.5], 1),
    ],
)
def test_the_cycle_divides_the_period_of_a_loop(periods, loops, cycle):
    assert cycle_period(periods, loops) == pytest.approx(cycle)
