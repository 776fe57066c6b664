"""A small plant as its historian and its lab would export it."""

from datetime import UTC, datetime

import numpy as np

START, PERIOD, ROWS = 1_772_000_400.0, 600.0, 480
SAMPLED_ROWS = np.arange(5, ROWS - 20, 8)


def stamp(seconds, form="%Y-%m-%d %H:%M:%S"):
    return datetime.fromtimestamp(seconds, UTC).strftime(form)


def plant(seed=0):
    """Columns by name. `nox` is the truth, which only the lab sees."""
    rng = np.random.default_rng(seed)
    steps = np.arange(ROWS)
    load = 60 + 10 * np.sin(steps / 23) + 4 * np.sin(steps / 7.1) + rng.normal(0, 0.3, ROWS)
    air = 20 + 3 * np.cos(steps / 13) + rng.normal(0, 0.1, ROWS)
    columns = {"load": load, "air": air, "nox": 10 + 0.8 * load - 1.5 * air}
    columns["exhaust"] = 300 + 2 * load + air + rng.normal(0, 0.5, ROWS)
    columns["nox"] += rng.normal(0, 0.2, ROWS)
    return {"time": START + PERIOD * steps} | {k: v.round(3) for k, v in columns.items()}


def write_table(path, header, rows, separator=","):
    lines = [separator.join(map(str, row)) for row in (header, *rows)]
    path.write_text("\n".join(lines) + "\n")
    return path


def write_export(path, columns, tags=("load", "air", "exhaust")):
    rows = zip(map(stamp, columns["time"]), *(columns[tag] for tag in tags), strict=True)
    return write_table(path, ("time", *tags), rows)


def lab_results(columns):
    """Each sample's time, that of its report 6 to 12 rows later, and its value."""
    drawn = columns["time"][SAMPLED_ROWS]
    reported = drawn + np.diff(columns["time"])[0] * (6 + np.arange(len(drawn)) % 7)
    return list(zip(drawn, reported, columns["nox"][SAMPLED_ROWS], strict=True))


def write_lims(path, columns):
    rows = [
        (f"S-{number}", stamp(drawn), stamp(reported), value, "ana")
        for number, (drawn, reported, value) in enumerate(lab_results(columns))
    ]
    return write_table(path, ("Sample ID", "Sampled", "Reported", "NOx", "Analyst"), rows)
