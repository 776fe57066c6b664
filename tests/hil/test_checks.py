"""Each check on evidence made by hand, on both sides of its limit."""

from dataclasses import replace
from pathlib import Path

import msgspec
import numpy as np
import pytest

from edge_agent.site.file import load_site
from edge_agent.site.toml_file import parse
from edge_agent.uplink.messages import (
    CycleStatus,
    DiagnosisSummary,
    Event,
    Status,
    Summary,
    ValueSummary,
)
from hil.checks import Check
from hil.evidence import Evidence
from tests.support.polymer import SITE

TIME = np.arange(0.0, 601, 60)
ERROR = {"kind": "error", "estimate": "feed.value", "truth": "x"}
COVERAGE = ERROR | {"kind": "coverage"}
RESPONSE = {"kind": "response", "signal": "feed.value", "target": 10, "start": 60}
ALARM = {"kind": "alarm", "source": "nir", "after": 100}
CLEARS = {"kind": "clears", "source": "nir", "after": 300}


def summaries(values):
    rest = {
        "asset": "feed",
        "unit": "",
        "steps": 2,
        "sensors": {},
        "alarms": [],
        "resets": 0,
        "repairs": 0,
    }
    return [
        Summary(time=t, values={"value": ValueSummary(v, 0.6, v, v, v)}, **rest)
        for t, v in zip(TIME, values, strict=False)
    ]


def status(count, overruns, memory):
    cycle = CycleStatus(30, count, overruns, 0, 0, 0.1)
    return Status(
        state="online", online=True, version="", site_hash="", cycle=cycle, memory_peak_mib=memory
    )


def alarm(time, kind):
    return Event(time=time, kind=kind, asset="feed", source="nir", reason="shift", detail="")


EVIDENCE = Evidence(
    site=load_site(SITE),
    duration=600,
    lockstep=False,
    time=TIME,
    truth={"x": np.array([0.0, *[10.0] * 10])},
    served={},
    summaries=summaries([0, 7, 12, 10.4, *[10] * 7]),
    events=[alarm(160, "alarm"), alarm(390, "alarm_cleared")],
    statuses=[status(5, 1, 40), status(9, 2, 44), status(3, 1, 41)],
    numbers={"s": {1, 2, 3}},
    from_first=True,
)
NOTHING = replace(EVIDENCE, summaries=[], events=[], statuses=[], numbers={})


def passes(keys, evidence=EVIDENCE, others=()):
    check, *others = (parse(each, Check, Path("x"), 1) for each in (keys, *others))
    return all(record.verdict == "PASS" for record in check.judge(evidence, others))


@pytest.mark.parametrize(
    ("keys", "limit", "met", "missed"),
    [
        (ERROR, "max_rmse", 1.10, 1.09),  # sqrt((9 + 4 + 0.16) / 11)
        (ERROR, "max_abs", 3.0, 2.9),
        (ERROR | {"start": 180}, "max_abs", 0.41, 0.39),
        (COVERAGE, "at_least", 0.81, 0.82),  # 9 of 11
        (COVERAGE | {"at_least": 0.5}, "at_most", 0.82, 0.81),
        (RESPONSE, "max_overshoot", 0.2, 0.19),
        (RESPONSE, "max_settling", 120, 119),
        (RESPONSE | {"max_settling": 120}, "band", 0.5, 0.3),
        (ALARM, "within", 60, 59),
        (ALARM | {"within": 99}, "reason", "shift", "stuck"),
        (ALARM | {"within": 99}, "after", 160, 161),
        (CLEARS, "within", 90, 89),
        (CLEARS | {"within": 999}, "after", 200, 100),
        ({"kind": "event", "after": 0, "within": 999}, "event", "alarm", "reset"),
        ({"kind": "no_other_alarm"}, "allow", ["nir"], ["gc1"]),
        ({"kind": "overruns"}, "at_most", 3, 2),  # over two lives of the agent
        ({"kind": "memory"}, "at_most_mib", 44, 43),
    ],
)
def test_a_check_passes_at_its_limit_and_fails_past_it_or_with_no_data(keys, limit, met, missed):
    assert passes(keys | {limit: met})
    assert not passes(keys | {limit: missed})
    assert not passes(keys | {limit: met}, NOTHING)


@pytest.mark.parametrize("values", [[0, 10, np.nan, *[10] * 8], [0, 10, 10]])
def test_a_nan_or_an_agent_that_falls_silent_never_passes(values):
    evidence = replace(EVIDENCE, summaries=summaries(values))
    for keys in (
        ERROR | {"max_rmse": 1e9},
        COVERAGE | {"at_least": 0.01},
        RESPONSE | {"max_overshoot": 9},
    ):
        assert not passes(keys, evidence)


def test_only_an_alarm_that_a_check_asks_for_is_excused():
    assert passes({"kind": "no_other_alarm"}, others=[ALARM | {"within": 60}])
    assert not passes({"kind": "no_other_alarm"}, others=[ALARM | {"within": 60, "after": 200}])


@pytest.mark.parametrize("numbers", [{"s": {1, 3}}, {"s": {2, 3}}, {"s": {1}, "t": {1}}, {}])
def test_a_gap_a_late_start_or_a_new_stream_fails_the_sequence(numbers):
    assert passes({"kind": "sequence"})
    assert not passes({"kind": "sequence"}, replace(EVIDENCE, numbers=numbers))


@pytest.mark.parametrize(
    ("limit", "constant"),
    [("max_rmse", 10**1.5 / 11), ("max_abs", 5.0)],  # of one 0 and ten 10s
)
def test_an_error_check_gives_the_best_constant_and_warns_if_that_would_pass(limit, constant):
    def judged(most):
        return parse(ERROR | {limit: most}, Check, Path("x"), 1).judge(EVIDENCE, ())[0]

    assert judged(0.99 * constant).constant == pytest.approx(constant)
    assert not judged(0.99 * constant).warning
    assert "A constant would pass too" in judged(1.01 * constant).warning


def caught(keys, evidence=EVIDENCE):
    keys = {"kind": "caught", "source": "nir", "after": 100, "within": 200, "repaired": 300} | keys
    found = parse(keys, Check, Path("x"), 1).catch(evidence)
    return found.outcome, found.after_s, found.cleared_s, passes(keys, evidence)


def test_a_fault_is_named_noticed_or_missed_and_must_clear():
    assert caught({}) == ("named", 60, 90, True)
    assert caught({"source": "gc1"}) == ("noticed", 60, 90, False)
    assert caught({"source": "gc1", "any_alarm": True}) == ("noticed", 60, 90, True)
    assert caught({"within": 59}) == caught({"after": 161}) == ("missed", None, None, False)
    assert caught({}, replace(EVIDENCE, events=EVIDENCE.events[:1])) == ("named", 60, None, False)


def test_a_diagnosis_names_a_fault_only_by_its_leading_suspect():
    suspects = {180: "gc2", 240: "gc1", 300: "gc1"}
    diagnosed = [
        msgspec.structs.replace(
            each, diagnosis=DiagnosisSummary("abnormal", 1, [], {}, suspects.get(each.time))
        )
        for each in EVIDENCE.summaries
    ]
    evidence = replace(EVIDENCE, summaries=diagnosed)
    assert caught({"source": "gc1"}, evidence)[:2] == ("named", 140)
    assert caught({"source": "gc2"}, evidence)[:2] == ("noticed", 60)


def test_the_wide_band_of_a_cold_start_does_not_hide_that_the_rest_is_too_narrow():
    told = summaries([0, *[12.0] * 10])
    told[0].values["value"] = ValueSummary(0, 100.0, 0, 0, 0)
    check = parse(COVERAGE, Check, Path("x"), 1)
    (record,) = check.judge(replace(EVIDENCE, summaries=told), ())
    assert "claims an sd of 0.6, 3.2 times too small" in record.note
