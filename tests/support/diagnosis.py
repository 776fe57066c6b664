"""Runs of the built-in plants under their diagnoses."""

import csv

import msgspec
import numpy as np

from edge_agent.site.families.base import DiagnosisConfig
from edge_agent.site.families.diagnosis_file import knowledge_json
from edge_agent.site.file import load_site
from hil.plan import BUILT_IN
from recipes.diagnosis import ENSEMBLES, run
from simulators.catalog import PLANTS
from simulators.simulation import Simulation
from tests.support.system import plantwatch
from tools.data.model import Model

EVAPORATOR = ENSEMBLES["evaporator"]


def monitor_of(plant, knowledge=None, method="patterns", **changes):
    site = load_site(BUILT_IN / plant / ENSEMBLES[plant].site)
    model = Model.of(site, next(iter(site.assets)))
    wish = DiagnosisConfig(file=model.asset.diagnosis.file, method=method)
    if not knowledge:
        wish = msgspec.structs.replace(model.asset.diagnosis, method=method)
    else:
        model = model.with_files({wish.file: knowledge_json(knowledge, model.asset.period)})
    model = model.with_keys(diagnosis=wish, **changes)
    return model.asset.build_monitor(model.folder, {})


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
