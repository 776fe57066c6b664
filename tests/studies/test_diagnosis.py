"""The diagnosis on the built-in plants, and beside the paper's method on the paper's plant."""

import collections
import dataclasses
import functools

import msgspec
import numpy as np
import pytest

from firmware_py.diagnosis import Diagnoser
from firmware_py.plants.evaporator import model
from recipes.diagnosis import ENSEMBLES, asset_of, draws, run, traces
from recipes.process_noise import ensemble_step_sd
from simulators.catalog import PLANTS
from simulators.evaporator.mixture import bubble_point
from simulators.simulation import Simulation
from tests.support.diagnosis import EVAPORATOR, first_verdict, label, monitor_of
from tools.common.terminal import print_table
from tools.fit.diagnosis.faults import confusable_pairs, learn_faults

pytestmark = pytest.mark.study
SEEDS, FEWER_SEEDS, FAULTS = range(600, 620), range(600, 610), list(EVAPORATOR.sizes)
UNDECIDED = ("healthy", "abnormal")
AN_HOUR = 360  # steps


def true_run(seed):
    """The model's states as they truly were through every phase, and its input."""
    simulation, rows = Simulation(PLANTS["evaporator"].make, seed), []
    for truth in (simulation.step().truth for _ in range(4600)):
        x, boils = truth["methanol"], truth["vapour"] > 0
        y = bubble_point(x)[1]
        fractions = boils * (1 - y), boils * y, 1 - x, x
        rows.append((truth["temperature"], *fractions, truth["holdup"], truth["phase"]))
    return np.hsplit(np.array(rows), [6])


@functools.cache
def as_in_the_paper():
    """Its four sensors and its ensemble estimate of process noise, and what both methods learn."""
    keys = {
        "options": {"supply_thermometers": False},
        "step_sd": ensemble_step_sd(model(), map(true_run, range(10))),
    }
    asset = msgspec.structs.replace(asset_of("evaporator", "site.toml"), **keys)
    plan = dataclasses.replace(EVAPORATOR, healthy=(14, 6000), faulty=(10, 800))
    return learn_faults(*traces("evaporator", asset, plan)), keys


def without(knowledge, fault):
    kept = knowledge.owners[:, 1] != knowledge.faults.index(fault)
    names = ("owners", "means", "axes", "spreads", "rest", "sizes", "misfit_limits")
    return dataclasses.replace(knowledge, **{n: getattr(knowledge, n)[kept] for n in names})


def verdicts(monitor, other, fault, seed, onset, size):
    """Each step's diagnosis by the monitor's own diagnoser, and by another beside it."""
    for report in run("evaporator", monitor, seed, 4000, onset, {fault: size}):
        other.observe(report.readings, report.predicted, report.estimate, 1)
        yield report.diagnosis, other.diagnosis()


def first_labels(pairs, until=lambda pair: True):
    labels = ["healthy", "healthy"]
    for pair in pairs:
        labels = [
            label(new) if old in UNDECIDED else old for old, new in zip(labels, pair, strict=True)
        ]
        if until(pair) and not set(labels) & set(UNDECIDED):
            break
    return labels


def print_confusion(title, counts):
    columns = [*FAULTS, "one_of", "unknown", "abnormal", "healthy"]
    print(f"\n{title}: {sum(counts[f, f] for f in FAULTS)} of {counts.total()}")
    rows = [(n, *(counts[f, c] or "" for c in columns)) for n, f in enumerate(FAULTS, 1)]
    print_table(("fault", *map(str, range(1, 10)), *columns[9:]), rows)


def test_the_evaporators_nine_faults_from_six_sensors():
    monitor = monitor_of("evaporator")
    ours, unlearned = collections.Counter(), collections.Counter()
    for fault in FAULTS:
        knowledge = without(monitor.diagnoser.knowledge, fault)
        for draw in draws(EVAPORATOR, fault, SEEDS):
            monitor.reset()
            other = Diagnoser(knowledge, monitor.signals)
            first, second = first_labels(verdicts(monitor, other, fault, *draw))
            ours[fault, first] += 1
            unlearned[fault, second] += 1
    print_confusion("six sensors", ours)
    print_confusion("with that fault's patterns taken out", unlearned)
    assert all(ours[fault, fault] >= 0.9 * len(SEEDS) for fault in FAULTS)


def test_both_methods_on_the_papers_four_sensors():
    """The paper waits before it diagnoses, so its method gets a second chance an hour on."""
    knowledge, keys = as_in_the_paper()
    monitor = monitor_of("evaporator", knowledge, **keys)
    ours, papers, leading, listed = collections.Counter(), collections.Counter(), 0, 0
    for fault in FAULTS:
        for draw in draws(EVAPORATOR, fault, FEWER_SEEDS):
            monitor.reset()
            paper, since = Diagnoser(knowledge, monitor.signals, "signatures"), []

            def an_hour_on(pair, since=since):
                since += [pair[1]] * (bool(since) or pair[1].verdict != "healthy")
                return len(since) >= AN_HOUR

            first, second = first_labels(verdicts(monitor, paper, fault, *draw), an_hour_on)
            ours[fault, first] += 1
            papers[fault, second] += 1
            names = [each.fault for each in since[:AN_HOUR][-1].candidates] if since else []
            leading, listed = leading + (fault in names[:1]), listed + (fault in names[:3])
    print_confusion("patterns", ours)
    print_confusion("signatures", papers)
    print(f"an hour on, the signatures put it first in {leading}, and among three in {listed}")
    print("confusable:", confusable_pairs(knowledge))
    assert sum(ours[f, f] for f in FAULTS) > max(leading, sum(papers[f, f] for f in FAULTS))


def test_healthy_batches():
    knowledge, keys = as_in_the_paper()

    def with_alarm(*arguments, **changes):
        runs = (
            run("evaporator", monitor_of("evaporator", *arguments, **changes), seed, 11_000)
            for seed in SEEDS[:4]
        )
        return sum(any(report.alarms for report in reports) for reports in runs)

    ours, papers = with_alarm(), with_alarm(knowledge, "signatures", **keys)
    print(f"\nof 4 healthy batches, those with an alarm: ours {ours}, the paper's {papers}")
    assert ours == 0


def test_two_faults_at_once():
    both, faults = 0, {"weak_feed": 0.3, "cold_heating_supply": 10}
    for n, seed in enumerate(FEWER_SEEDS):
        onset = 100 + 100 * n
        *_, last = run("evaporator", monitor_of("evaporator"), seed, 1500 - onset, onset, faults)
        both += {each.fault for each in last.diagnosis.candidates} == set(faults)
    print(f"\nboth named in {both} of {len(FEWER_SEEDS)}")
    assert both >= 9


@pytest.mark.parametrize("plant", ["motor_pump", "heat_exchanger"])
def test_the_same_layer_on_other_plants(plant):
    for fault in ENSEMBLES[plant].sizes:
        found = [
            first_verdict(plant, monitor_of(plant), seed, onset, {fault: size}, 600)
            for seed, onset, size in draws(ENSEMBLES[plant], fault, FEWER_SEEDS)
        ]
        labels = collections.Counter(label(each) for each, _ in found)
        print(f"\n{plant} {fault}: {dict(labels)}, median {np.median([k for _, k in found])} steps")
        assert labels[fault] >= 8
    noisy = sum(any(r.alarms for r in run(plant, monitor_of(plant), s, 3000)) for s in FEWER_SEEDS)
    print(f"of {len(FEWER_SEEDS)} healthy runs of 3,000 steps, those with an alarm: {noisy}")
