"""Runs of the built-in plants under their diagnoses."""

import csv

import msgspec
import numpy as np

from firmware_py.diagnosis import Diagnoser
from hil.plan import BUILT_IN
from simulators.catalog import PLANTS
from simulators.simulation import Simulation
from tests.support.system import plantwatch
from tools.fit.diagnosis.shipped import ENSEMBLES, asset_of, run

EVAPORATOR = ENSEMBLES["evaporator"]


def monitor_of(plant, knowledge=None, method="patterns", **changes):
    asset = msgspec.structs.replace(asset_of(plant, ENSEMBLES[plant].site), **changes)
    if knowledge:
        asset = msgspec.structs.replace(asset, diagnosis=None)
    monitor = asset.build_monitor(BUILT_IN / plant, {})
    monitor.diagnoser = Diagnoser(knowledge or monitor.diagnoser.knowledge, monitor.signals, method)
    return monitor


def first_verdict(plant, monitor, seed, onset, faults, steps=3500):
    """The first diagnosis that says more than "abnormal", and its steps after the onset."""
    for k, report in enumerate(run(plant, monitor, seed, steps, onset, faults), -min(onset, 300)):
        if report.diagnosis.verdict not in ("healthy", "abnormal"):
            return report.diagnosis, k
    return report.diagnosis, k


def label(diagnosis):
    return diagnosis.candidates[0].fault if diagnosis.verdict == "named" else diagnosis.verdict


def write_log(path, plant, seed, steps, onset=0, **faults):
    simulation = Simulation(PLANTS[plant].make, seed)
    lines = [",".join(("time", *simulation.signals))]
    for k in range(steps):
        sample = simulation.step(plant_faults=faults if k >= onset else None)
        lines.append(",".join(map(str, (sample.time, *sample.held.values()))))
    path.write_text("\n".join(lines))
    return path


def replayed(folder, log, *flags):
    """The columns of a replay of the site that was fitted into `folder`."""
    plantwatch("replay", folder / "site.toml", log, "--out", folder / "out.csv", *flags)
    header, *rows = csv.reader((folder / "out.csv").read_text().splitlines())
    return dict(zip(header, np.transpose(rows), strict=True))
