"""The diagnosis beside the paper's method on the simulators, and on two public data sets."""

import collections
import functools

import msgspec
import numpy as np
import pytest

from firmware_py.diagnosis import Diagnoser
from tests.support import diagnosis as support
from tests.support.diagnosis import EVAPORATOR, first_verdict, label, monitor_of, replayed
from tests.support.system import plantwatch
from tools.common.terminal import print_table
from tools.fit.diagnosis.faults import confusable_pairs, learn_faults
from tools.fit.diagnosis.shipped import ENSEMBLES, asset_of, draws, run, traces

pytestmark = pytest.mark.study
SEEDS, FAULTS = range(300, 320), list(EVAPORATOR.sizes)


@functools.cache
def learned(thermometers):
    options = {"supply_thermometers": thermometers}
    asset = msgspec.structs.replace(asset_of("evaporator", "site.toml"), options=options)
    return traces("evaporator", asset), options


def first_labels(monitor, diagnosers, fault, seed, onset, size):
    """Several diagnosers watch one run. Each is judged on the first thing that it names."""
    labels = dict.fromkeys(diagnosers, "healthy")
    waiting, left = set(diagnosers), 800
    for report in run("evaporator", monitor, seed, 4000, onset, {fault: size}):
        for name in list(waiting):
            diagnosers[name].observe(report.readings, report.predicted, report.estimate, 1)
            labels[name] = label(diagnosers[name].diagnosis())
            waiting -= {name} if labels[name] not in ("healthy", "abnormal") else set()
        if not waiting or not (left := left - ("ours" not in waiting)):
            break
    return labels


def print_confusion(title, counts):
    columns = [*FAULTS, "one_of", "unknown", "abnormal", "healthy"]
    print(f"\n{title}")
    rows = [(n, *(counts[f, c] or "" for c in columns)) for n, f in enumerate(FAULTS, 1)]
    print_table(("fault", *map(str, range(1, 10)), *columns[9:]), rows)


@pytest.mark.parametrize("thermometers", [True, False])
def test_the_evaporators_nine_faults(thermometers):
    (health, runs), options = learned(thermometers)
    knowledge, counts = learn_faults(health, runs), collections.defaultdict(collections.Counter)
    for fault in FAULTS:
        without = learn_faults(health, {k: v for k, v in runs.items() if k != fault})
        for draw in draws(EVAPORATOR, fault, SEEDS):
            monitor = monitor_of("evaporator", health, options=options)
            diagnosers = {"ours": Diagnoser(knowledge, monitor.signals)}
            if thermometers:
                diagnosers["the paper's"] = Diagnoser(knowledge, monitor.signals, "signatures")
                diagnosers["left out of learning"] = Diagnoser(without, monitor.signals)
            for name, found in first_labels(monitor, diagnosers, fault, *draw).items():
                counts[name][fault, found] += 1
    for name, own in counts.items():
        print_confusion(f"{name}, supply thermometers: {thermometers}", own)
    print("confusable:", confusable_pairs(knowledge))
    clear = FAULTS if thermometers else FAULTS[:2]
    assert all(counts["ours"][fault, fault] >= 0.9 * len(SEEDS) for fault in clear)


def test_twenty_healthy_batches_and_two_faults_at_once():
    alarms, papers, both = 0, 0, 0
    for seed in SEEDS:
        monitor = monitor_of("evaporator")
        paper = Diagnoser(monitor.diagnoser.knowledge, monitor.signals, "signatures")
        flags = np.zeros(2, dtype=bool)
        for report in run("evaporator", monitor, seed, 11_000):
            paper.observe(report.readings, report.predicted, report.estimate, 1)
            flags |= (bool(report.alarms), bool(paper.alarms()))
        alarms, papers = alarms + flags[0], papers + flags[1]
        faults, onset = {"weak_feed": 0.3, "cold_heating_supply": 10}, 100 + 50 * (seed - SEEDS[0])
        *_, last = run("evaporator", monitor_of("evaporator"), seed, 1500 - onset, onset, faults)
        both += {each.fault for each in last.diagnosis.candidates} == set(faults)
    print(
        f"\nhealthy batches with an alarm: ours {alarms}, the paper's {papers}; both named {both}"
    )
    assert alarms == 0 and both >= 18


@pytest.mark.parametrize("plant", ["motor_pump", "heat_exchanger"])
def test_the_same_layer_on_other_plants(plant):
    for fault in ENSEMBLES[plant].sizes:
        found = [
            first_verdict(plant, monitor_of(plant), seed, onset, {fault: size}, 600)
            for seed, onset, size in draws(ENSEMBLES[plant], fault, SEEDS)
        ]
        labels = collections.Counter(label(each) for each, _ in found)
        print(f"\n{plant} {fault}: {dict(labels)}, median {np.median([k for _, k in found])} steps")
        assert labels[fault] >= 15
    noisy = sum(any(r.alarms for r in run(plant, monitor_of(plant), s, 3000)) for s in SEEDS)
    print(f"healthy runs of 3,000 steps with an alarm: {noisy}")


def test_the_pump_rig(tmp_path):
    pairs = []
    for lines, labelled in support.pump_rig():
        for name, part in (("first.csv", lines[:401]), ("all.csv", lines)):
            (tmp_path / name).write_text("\n".join(part))
        plantwatch("fit", "diagnosis", tmp_path / "first.csv", "--name", "a", "--out", tmp_path)
        alarms = replayed(tmp_path, tmp_path / "all.csv")["a.alarm"] == "1"
        pairs.append(np.array([alarms, labelled])[:, 400:])
    for name, files in (("tuned on", pairs[::2]), ("the others", pairs[1::2]), ("all", pairs)):
        alarms, labelled = np.hstack(files)
        f1 = 2 * (alarms & labelled).sum() / (alarms.sum() + labelled.sum())
        false, missed = alarms[~labelled].mean(), 1 - alarms[labelled].mean()
        print(f"\n{name}: F1 {f1:.3f}, false alarms {false:.2%}, missed {missed:.2%}")
    assert f1 >= 0.8 and false < 0.16  # as published; the aim of 13% is missed


def test_tennessee_eastman(tmp_path):
    """Its test runs are not at hand, so each file is cut in two, and either part is held out."""
    healthy, faults = support.tennessee_eastman()

    def log(name, table):
        header = ",".join(["time", *(f"x{n}" for n in range(52))])
        table = np.column_stack([180 * np.arange(len(table)), table])
        np.savetxt(tmp_path / name, table, delimiter=",", header=header, comments="")
        return tmp_path / name

    false, missed, named = [], [], collections.defaultdict(list)
    for fitted, unseen, taught, tried in (
        (slice(400), slice(400, None), slice(300), slice(300, None)),
        (slice(100, None), slice(100), slice(180, None), slice(180)),
    ):
        flags = [f"--fault={k}={log(f'{k}.csv', v[taught])}" for k, v in faults.items()]
        plantwatch(
            "fit",
            "diagnosis",
            log("h.csv", healthy[fitted]),
            *flags,
            "--name",
            "a",
            "--out",
            tmp_path,
        )
        false += list(replayed(tmp_path, log("t.csv", healthy[unseen]))["a.alarm"] == "1")
        for name, table in faults.items():
            found = replayed(tmp_path, log("t.csv", np.vstack([healthy[-10:], table])))
            missed += list(found["a.alarm"][10:] == "0")
            named[name] += [*filter(None, found["a.fault"][10:][tried])]
    right = [k for k, v in named.items() if v and collections.Counter(v).most_common()[0][0] == k]
    print(f"\nmissed {np.mean(missed):.1%}, false alarms {np.mean(false):.1%}")
    print(f"named {len(right)} of 18; not {set(faults) - set(right)}")
    assert np.mean(missed) <= 0.08 and np.mean(false) <= 0.03 and len(right) >= 17
