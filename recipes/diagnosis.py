"""Relearns the built-in plants' diagnoses from ensembles of their simulators: `make models`."""

import dataclasses
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import msgspec
import numpy as np

from edge_agent.common.tidy_log import Log
from edge_agent.site.families import AssetConfig
from edge_agent.site.families.diagnosis_file import knowledge_json
from edge_agent.site.file import load_site
from firmware_py import Monitor, Report
from firmware_py.diagnosis import Knowledge
from hil.plan import BUILT_IN
from simulators.catalog import PLANTS
from simulators.evaporator.plant import PHASES, Evaporator
from simulators.simulation import Simulation
from tools.fit.diagnosis import DiagnosisOptions, fit
from tools.fit.diagnosis.faults import confusable_pairs, learn_faults
from tools.fit.diagnosis.health import learn_health
from tools.fit.diagnosis.trace import Trace, trace_of

_LOGGED_SEEDS, _DONE = range(100, 118), PHASES.index("done")
_JOINS_BEFORE = 300  # steps before a fault, to save simulating the agent through all that precedes


@dataclass(frozen=True)
class Ensemble:
    site: str
    symptoms: tuple[str, ...]  # empty for the estimator's readings
    healthy: tuple[int, int]  # runs, and the steps of each
    faulty: tuple[int, int]  # for each fault, and the steps after its onset
    onsets: tuple[tuple[int, int], ...]  # ranges of steps, taken in turn
    sizes: Mapping[str, tuple[float, float]]


ENSEMBLES = {
    "evaporator": Ensemble(
        "site.toml",
        (),
        (14, 11_000),
        (24, 1000),
        ((20, 120), (120, 500), (530, 620), (650, 1300), (1400, 3600), (3000, 4400)),
        {
            "holdup_reads_high": (20, 60),
            "holdup_reads_low": (20, 60),
            "temperature_reads_high": (2, 6),
            "temperature_reads_low": (2, 6),
            "weak_feed": (0.15, 0.5),
            "cold_heating_supply": (5, 15),
            "weak_heating": (0.2, 0.5),
            "warm_cooling_supply": (3, 8),
            "weak_cooling": (0.2, 0.5),
        },
    ),
    "heat_exchanger": Ensemble(
        "diagnosed_site.toml",
        (),
        (10, 3000),
        (20, 400),
        ((300, 1000),),
        {"fouling": (0.4, 1.0), "stuck_valve": (1, 1)},
    ),
    "motor_pump": Ensemble(
        "diagnosed_site.toml",
        ("cold_resistance", "flux"),
        (40, 2000),
        (20, 600),
        ((300, 1000),),
        {"winding_fault": (0.3, 0.6), "flux_loss": (0.2, 0.28)},
    ),
}


def run(
    plant: str,
    monitor: Monitor,
    seed: int,
    steps: int,
    onset: int = 0,
    faults: Mapping[str, float] | None = None,
) -> Iterator[Report]:
    """The reports from shortly before `onset` until `steps` after it."""
    simulation, signals = Simulation(PLANTS[plant].make, seed), monitor.signals
    for step in range(onset + steps):
        new = simulation.step(plant_faults=faults if step >= onset else None).new
        if step >= onset - _JOINS_BEFORE:
            readings, inputs = (
                [new[tag] for tag in own] for own in (signals.readings, signals.inputs)
            )
            yield monitor.step(np.array(readings), np.array(inputs))


def asset_of(plant: str, site: str) -> AssetConfig:
    return next(iter(load_site(BUILT_IN / plant / site).assets.values()))


def draws(plan: Ensemble, fault: str, seeds: range) -> Iterator[tuple[int, int, float]]:
    """For each seed, an onset and a size."""
    for seed in seeds:
        rng = np.random.default_rng([seed, list(plan.sizes).index(fault)])
        onset = rng.integers(*plan.onsets[seed % len(plan.onsets)])
        yield seed, int(onset), rng.uniform(*plan.sizes[fault])


def traces(
    plant: str, asset: AssetConfig, plan: Ensemble
) -> tuple[Knowledge, dict[str, list[Trace]]]:
    """Health as learned, and each fault's runs."""
    bare = msgspec.structs.replace(asset, diagnosis=None)
    signals = bare.build_estimator(BUILT_IN / plant).signals
    symptoms = plan.symptoms or signals.readings
    variables = signals.outputs if asset.estimator == "diagnosis" else symptoms

    def trace(seed: int, steps: int, onset: int = 0, **faults: float) -> Trace:
        reports = run(plant, bare.build_monitor(BUILT_IN / plant, {}), seed, steps, onset, faults)
        own = trace_of(reports, signals, symptoms, variables)
        return dataclasses.replace(own, size=sum(faults.values()))

    healthy = [trace(seed, plan.healthy[1]) for seed in range(plan.healthy[0])]
    return learn_health(healthy, symptoms, variables, signals.modes), {
        fault: [
            trace(seed, plan.faulty[1], onset, **{fault: size})
            for seed, onset, size in draws(plan, fault, range(plan.faulty[0]))
        ]
        for fault in plan.sizes
    }


def evaporator_log(seeds: range) -> Log:
    """One batch after another, each with constants and calibrations of its own."""
    rows: list[list[float]] = []
    for seed in seeds:
        simulation, ending = Simulation(PLANTS["evaporator"].make, seed), False
        while (done := (held := simulation.step().held)["phase"] == _DONE) or not ending:
            rows.append(list(held.values()))
            ending = done
    time = Evaporator.period * np.arange(len(rows))
    return Log("evaporator.csv", time, tuple(simulation.signals), np.array(rows), dated=False)


def learn_logged_evaporator() -> None:
    """As `fit diagnosis --phase phase` would, from a log and no model of the plant."""
    found = fit(evaporator_log(_LOGGED_SEEDS), DiagnosisOptions(name="tank", phase="phase"))
    for name, data in found.model.files.items():
        (BUILT_IN / "evaporator" / f"logged_{name}").write_bytes(data)
    print(f"logged evaporator: {found.verdict}")


def learn_ensemble(plant: str) -> None:
    config = asset_of(plant, ENSEMBLES[plant].site)
    knowledge = learn_faults(*traces(plant, config, ENSEMBLES[plant]))
    (BUILT_IN / plant / "diagnosis.json").write_bytes(knowledge_json(knowledge, config.period))
    print(f"{plant}: confusable are {confusable_pairs(knowledge) or 'none'}")


if __name__ == "__main__":
    for wanted in sys.argv[1:] or (*ENSEMBLES, "logged"):
        if wanted in ENSEMBLES:
            learn_ensemble(wanted)
        else:
            learn_logged_evaporator()
