"""The public plants that a diagnosis is scored on, each as a healthy log and runs to replay."""

import csv
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime

import numpy as np

from edge_agent.common.tidy_log import Log, LogWriter
from edge_agent.site.running import RunningConfig
from tests.support.system import public_data

HEALTHY, FAULTY, UNSCORED = 0, 1, -1


@dataclass
class Case:
    healthy: Log
    runs: list  # of a log and its rows' labels
    faults: dict = field(default_factory=dict)  # logs to learn from, by name
    options: dict = field(default_factory=dict)  # of the fit


def log_of(tags, values, period=None, time=None):
    time = period * np.arange(len(values), dtype=float) if time is None else time
    return Log("", np.asarray(time, dtype=float), tuple(tags), values, dated=False)


def rows(log, kept):
    return replace(log, time=log.time[kept], values=log.values[kept])


def write(path, log):
    with path.open("w") as file:
        writer = LogWriter(file, log.tags, dated=log.dated)
        for time, values in zip(log.time.tolist(), log.values.tolist(), strict=True):
            writer.write(time, values)
    return path


def _read(path, delimiter=",", columns=None):
    """The names and numbers of all but the first column, and that column's texts."""
    header, *lines = csv.reader(path.read_text().splitlines(), delimiter=delimiter)
    end = columns and columns + 1
    cells = [[float(c) if c.strip() not in ("", "NA") else np.nan for c in r[1:end]] for r in lines]
    return [name.strip() for name in header[1:end]], np.array(cells), [r[0] for r in lines]


def turbine():
    """2011, and the four years after it."""
    tags, values, _ = _read(public_data("gas_turbine") / "log.csv")
    log, first = log_of(tags[1:], values[:, 1:], 3600), values[:, 0] == 2011
    return rows(log, first), rows(log, ~first)


def transformer():
    tags, values, _ = _read(public_data("transformer") / "ETTh1.csv")
    return [split(log_of(tags, values, 3600), 90 * 24)]


def air_handler(without=()):
    """The valve leaks on the first three days."""
    tags, values, stamps = _read(public_data("air_handler") / "MZVAV-2-1.csv")
    time = [datetime.strptime(s, "%m/%d/%Y %H:%M").replace(tzinfo=UTC).timestamp() for s in stamps]
    kept = [i for i, tag in enumerate(tags[:-1]) if not any(w in tag for w in without)]
    log = replace(log_of([tags[i] for i in kept], values[:, kept], time=time), dated=True)
    days, fitted = np.arange(len(values)) // 1440, (3, 4, 6, 7, 9, 10)
    unseen = ~np.isin(days, fitted)
    runs = [(rows(log, at), 1 * (days[at] < 3)) for at in (days < 3, unseen & (days >= 3))]
    return [Case(rows(log, ~unseen), runs)]


def drinking_water():
    """Half an hour after each event is not scored, nor the eight days that have no values."""
    tags, values, stamps = _read(public_data("drinking_water") / "log.csv")
    log, event = log_of(tags[:-1], values[:, :-1], time=np.array(stamps, float)), values[:, -1] > 0
    after = np.convolve(event, np.ones(16))[: len(event)] > 0
    labels, first = np.where(event, FAULTY, UNSCORED * after), np.arange(len(event)) < 14 * 720
    known = ~np.isnan(values).any(axis=1)
    return [Case(rows(log, first & ~event), [(rows(log, ~first & known), labels[~first & known])])]


def flow_facility():
    """The runs 1 teach the faults. What follows a fault is not scored."""

    def read(path):
        tags, values, stamps = _read(path)
        return log_of(tags[:24], values[:, :24], time=np.array(stamps, float)), values[:, -1]

    folder = public_data("flow_facility")
    faults = {path.stem[:-2]: read(path)[0] for path in sorted(folder.glob("*_1.csv"))}
    runs = [
        (replace(log, source=path.stem[:-2]), np.where(fault > 0, 1, -1 * (fault.cumsum() > 0)))
        for path in sorted(folder.glob("*_[23].csv"))
        for log, fault in [read(path)]
    ]
    return [Case(read(folder / "healthy.csv")[0], runs, faults)]


def engines():
    """Sixty cycles of each of 50 engines, and the other 50, which are healthy for as long."""
    table, tags = (
        np.loadtxt(public_data("engine_wear") / "PM_train.txt"),
        [f"s{n}" for n in range(24)],
    )
    log = log_of(tags, table[:, 2:], time=1000 * table[:, 0] + table[:, 1])
    runs = [
        (rows(log, at), np.select([cycle <= 60, cycle > max(cycle) - 20], [0, 1], UNSCORED))
        for at in (table[:, 0] == n for n in range(51, 101))
        for cycle in [table[at, 1]]
    ]
    return [Case(rows(log, (table[:, 0] <= 50) & (table[:, 1] <= 60)), runs)]


def tennessee_eastman():
    """The separate healthy run, and each fault's training run after ten healthy rows."""
    folder, tags = public_data("tennessee_eastman"), [f"x{n}" for n in range(52)]
    healthy = np.loadtxt(folder / "d00.dat").T
    runs = [(log_of(tags, np.loadtxt(folder / "d00_te.dat"), 180), np.zeros(960))]
    for n in sorted(set(range(1, 22)) - {3, 9, 15}):
        values = np.vstack([healthy[-10:], np.loadtxt(folder / f"d{n:02}.dat")])
        labels = np.where(np.arange(len(values)) < 10, UNSCORED, FAULTY)
        runs.append((replace(log_of(tags, values, 180), source=f"f{n}"), labels))
    return [Case(log_of(tags, healthy, 180), runs)]


def pump_rig():
    """The labels are its authors'."""
    cases = []
    for path in sorted(public_data("pump_rig").glob("[ov]*/*.csv")):
        tags, values, stamps = _read(path, ";")
        time = [datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp() for text in stamps]
        log = log_of(tags[:8], values[:, :8], time=time)
        labels = np.where(np.arange(len(values)) < 400, UNSCORED, values[:, 8])
        cases.append(Case(log.part(slice(400)), [(log, labels)]))
    return cases


def _parted(path, **options):
    """A file whose column `part` says which rows are fitted, healthy or of a fault.

    It is replayed whole. Each fault has a label of its own, from 1.
    """
    tags, values, stamps = _read(path, columns=path.read_text().partition("\n")[0].count(",") - 1)
    parts = np.array([line.rpartition(",")[2] for line in path.read_text().splitlines()[1:]])
    faults = [part for part in dict.fromkeys(parts) if part not in ("", "fit", "healthy")]
    labels = np.where(parts == "healthy", HEALTHY, UNSCORED)
    for label, fault in enumerate(faults, FAULTY):
        labels[parts == fault] = label
    log = log_of(tags, values, time=np.array(stamps, float))
    return Case(rows(log, parts == "fit"), [(log, labels)], options=options)


def wind_turbine():
    running = RunningConfig(tag="hub_speed", above=5)
    path = public_data("wind_bearing") / "log.csv"
    return [_parted(path, inputs=["env_temp", "wind_speed"], running=running)]


def bearings():
    return [_parted(public_data("bearings") / "run_2.csv")]


def etcher():
    return [_parted(public_data("etcher") / "log.csv", batch="wafer", phase="Step_Number")]


def hydraulic_rig():
    paths = sorted(public_data("hydraulic_rig").glob("state_*.csv"))
    return [_parted(path, batch="cycle") for path in paths]


def engines_in_regimes():
    return [_parted(public_data("engine_regimes") / "log.csv", inputs=["u1", "u2", "u3"])]


def untuned():
    """Plants with no labels, which are taken as healthy. The first two fifths are fitted."""
    tags, values, stamps = _read(public_data("thermometers") / "log.csv", columns=11)
    time = [datetime.fromisoformat(text).timestamp() for text in stamps]
    column = np.loadtxt(public_data("debutanizer") / "debutanizer_data.txt", skiprows=4)
    exchanger = np.loadtxt(public_data("exchanger") / "exchanger.dat")[:, 1:]
    pulp_tags, pulp, _ = _read(public_data("digester") / "kamyr-digester.csv")
    logs = {
        "thermometers": log_of(tags, values, time=time),
        "debutanizer": log_of([f"x{n}" for n in range(8)], column, 60),
        "exchanger": log_of(("flow", "outlet"), exchanger, 1),
        "digester": log_of(pulp_tags, pulp, 3600),
    }
    return {name: [split(log, 2 * len(log.time) // 5)] for name, log in logs.items()}


def split(log, first):
    rest = log.part(slice(first, None))
    return Case(log.part(slice(first)), [(rest, np.full(len(rest.time), HEALTHY))])
