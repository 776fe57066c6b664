"""Mistyped, withdrawn and missing lab results, with every family that takes them."""

import numpy as np
import pytest

from tests.support.lab_bench import EVERY, LAB_FAMILIES, Bench

# The other families share one correction, for which `custom` stands.
LEARNERS = ("fusion", "soft", "custom")


@pytest.fixture
def twins(tmp_path):
    def make(family, **keys):
        benches = Bench(tmp_path, family, **keys), Bench(tmp_path, family, **keys)
        return *benches, next(iter({bench.settle() for bench in benches}))

    return make


def assert_alike(one, other, level):
    """Now, and after one more result."""
    np.testing.assert_allclose(one.run(3), other.run(3), rtol=1e-8)
    for bench in (one, other):
        bench.sample(level + 0.07)
    np.testing.assert_allclose(one.run(3), other.run(3), rtol=1e-8)
    assert one.asset.monitor.lab_gate.record.results == other.asset.monitor.lab_gate.record.results


@pytest.mark.parametrize("family", LAB_FAMILIES)
def test_mistakes_that_agree_are_held_and_change_neither_the_estimate_nor_its_band(twins, family):
    told, untold, level = twins(family, lab={"range": [0, 1000]})
    mistakes = {10 * level: "decimal_point", level / 10: "decimal_point", -9999: "missing_code"}
    for value, cause in (mistakes | {-3 * level: "out_of_range"}).items():
        for _ in range(3):
            told.sample(value)
            untold.sample(None)
            assert told.outcomes()[-1] == (value, "rejected", cause)
            assert ("lab", "unconfirmed") in told.alarms
    assert_alike(told, untold, level)
    assert ("lab", "unconfirmed") not in told.alarms


@pytest.mark.parametrize("family", LEARNERS)
@pytest.mark.parametrize("factor", [0.5, 1.5, 3])
def test_a_real_step_is_followed_with_nobodys_help(tmp_path, family, factor):
    bench = Bench(tmp_path, family)
    level = factor * bench.settle()
    for _ in range(4):
        bench.sample(level)
    assert bench.run()[0, 0] == pytest.approx(level, rel=0.08)


@pytest.mark.parametrize("family", LEARNERS)
def test_a_real_tenfold_step_is_followed_once_its_first_result_is_confirmed(tmp_path, family):
    bench = Bench(tmp_path, family)
    level = 10 * bench.settle()
    first, _ = bench.sample(level), bench.sample(level + 0.1)
    bench.restart()
    assert bench.alarms == [("lab", "unconfirmed")]
    bench.tell("lab", value=level, sampled_at=first, confirm=True)
    assert bench.run()[0, 0] == pytest.approx(level, rel=0.05)
    assert bench.outcomes()[-2:] == [(level, "used", None), (level + 0.1, "used", None)]
    assert ("lab", "unconfirmed") not in bench.alarms


@pytest.mark.parametrize(
    ("family", "later"),
    [*((f, 4) for f in LAB_FAMILIES), *((f, n) for f in LEARNERS for n in (0, 7))],
)
def test_a_withdrawn_result_leaves_the_estimates_of_one_never_sent_across_restarts(
    twins, family, later
):
    told, untold, level = twins(family)
    wrong, _ = told.sample(level + 0.3), untold.sample(None)
    assert told.outcomes()[-1][1] == "used"
    for number in range(later):
        for bench in (told, untold):
            bench.sample(level + 0.02 * number)
    assert abs(told.run()[0, 0] - untold.run()[0, 0]) > 1e-6
    told.restart()
    assert told.tell("withdraw", sampled_at=wrong).kind == "command_accepted"
    told.restart(unit="K")  # with the withdrawal still waiting
    assert_alike(told, untold, level)
    assert (level + 0.3, "withdrawn", None) in told.outcomes()


@pytest.mark.parametrize("family", LEARNERS)
@pytest.mark.parametrize("seed", range(3))
def test_any_mix_of_corrections_and_withdrawals_ends_as_if_the_lab_had_been_right(
    twins, family, seed
):
    rng, (told, right, level) = np.random.default_rng(seed), twins(family)
    repairs = []
    for _ in range(14):
        true = level + rng.normal(0, 0.05)
        error = rng.choice([0, 0, 0.25, -0.3, 9 * level, 0.5 * level])
        withdrawn = error and rng.random() < 0.5
        drawn, _ = told.sample(true + error), right.sample(None if withdrawn else true)
        if error:
            mend = ("withdraw", {}) if withdrawn else ("lab", {"value": true})
            repairs.append((drawn + EVERY * rng.integers(1, 7), drawn, *mend))
        for due, drawn, command, keys in repairs:
            if due == told.now:
                assert told.tell(command, sampled_at=drawn, **keys).kind == "command_accepted"
        if rng.random() < 0.2:
            told.restart()
    for due, drawn, command, keys in repairs:
        if due > told.now:
            assert told.tell(command, sampled_at=drawn, **keys).kind == "command_accepted"
    assert_alike(told, right, level)


@pytest.mark.parametrize("family", LEARNERS)
def test_a_result_from_a_register_is_withdrawn_and_not_read_again(twins, family):
    told, untold, level = twins(family)
    told.run(5, lab=level + 0.3)
    untold.run(5)
    told.tell("withdraw", sampled_at=told.now - 4)
    told.restart()
    np.testing.assert_allclose(told.run(9, lab=level + 0.3), untold.run(9), rtol=1e-8)


def test_what_can_no_longer_be_changed_is_refused_and_the_answer_says_what_can(tmp_path):
    bench = Bench(tmp_path, "fusion")
    bench.run(10)
    oldest, *_ = (bench.sample(5 + number / 100) for number in range(9))
    said = bench.tell("withdraw", sampled_at=oldest).detail
    assert "no lab result from 2026-03-02T07:15:10Z" in said
    assert "sampled at 2026-03-02T07:15:22Z, 2026-03-02T07:15:34Z" in said
    assert "has the result 5 already" in bench.tell("lab", value=5.2, sampled_at=oldest).detail
    assert bench.tell("lab", value=5, sampled_at=oldest).cause == "repeat"
    assert "too large" in bench.tell("lab", value=1e300, sampled_at=bench.now, confirm=True).detail
    bench.restart(process_variance=0.02)
    assert "it has none that can" in bench.tell("withdraw", sampled_at=oldest + EVERY).detail


@pytest.mark.parametrize("family", LEARNERS)
def test_whoever_sends_a_likely_mistake_is_warned_at_once(tmp_path, family):
    bench = Bench(tmp_path, family)
    assert bench.tell("lab", value=5, sampled_at=bench.now).warning is None  # before any step
    level = bench.settle()
    assert bench.tell("lab", value=level, sampled_at=bench.now).warning is None
    assert "decimal point" in bench.tell("lab", value=10 * level, sampled_at=bench.now).warning


@pytest.mark.parametrize("command", ["lab", "withdraw"])
def test_a_command_is_refused_after_it_expires(tmp_path, command):
    bench = Bench(tmp_path, "fusion")
    bench.run(10)
    keys = {"sampled_at": bench.sample(5.0)} | ({"value": 5.1} if command == "lab" else {})
    assert bench.tell(command, expires=bench.now - 1, **keys).cause == "expired"
    assert "needs a zone" in bench.tell(command, expires="2030-01-01T00:00", **keys).detail
    assert bench.tell(command, expires=bench.now, **keys).kind == "command_accepted"


@pytest.mark.parametrize("family", LEARNERS)
def test_a_silent_lab_raises_an_alarm_that_outlives_a_restart(tmp_path, family):
    bench = Bench(tmp_path, family, lab={"silent_after": "1min"})
    level = bench.settle(results=1)  # which came 6 s ago
    bench.run(30)
    bench.restart()
    bench.run(24)
    assert not bench.alarms
    bench.run()
    assert bench.alarms == [("lab", "no_data")]
    bench.sample(level)
    assert not bench.alarms


def test_a_lab_whose_times_are_an_hour_off_is_as_good_as_silent(tmp_path):
    bench = Bench(tmp_path, "fusion", lab={"silent_after": 60})
    for _ in range(7):
        bench.run(10)
        bench.tell("lab", value=5.0, sampled_at=bench.now - 3600)
    bench.run()
    (alarm,) = bench.asset.alarms
    assert alarm.reason == "no_data" and "have a wrong time" in alarm.detail


@pytest.mark.parametrize("family", LEARNERS)
def test_a_result_that_waits_out_a_long_stop_is_used_and_the_lab_is_not_called_silent(
    tmp_path, family
):
    running = {"tag": "on", "above": 0.5}
    bench = Bench(tmp_path, family, lab={"silent_after": 100}, running=running)
    level, drawn = bench.run(40, on=1)[-1, 0], bench.now - 5
    bench.run(10, on=0)
    bench.tell("lab", value=level, sampled_at=drawn)
    bench.tell("lab", value=level + 0.1, sampled_at=bench.now - 2)
    bench.steps += 50_000
    bench.restart()
    bench.run(2, on=0)
    bench.run(5, on=1)
    assert set(bench.outcomes()) == {(level, "used", None), (level + 0.1, "rejected", "at_rest")}
    assert ("lab", "no_data") not in bench.alarms


@pytest.mark.parametrize("family", LEARNERS)
def test_the_estimate_stays_within_the_range(tmp_path, family):
    level = Bench(tmp_path, family).run(40)[-1, 0]
    bench = Bench(tmp_path, family, lab={"range": [0, level - 0.5]})
    assert level - 0.6 < bench.run(40)[:, 0].max() <= level - 0.5
