"""`fit soft` on measured plants, beside plain rivals, and how long it takes."""

import csv
import time

import numpy as np
import pytest

from tests.support.soft import lagged, log_of, rms, wander, write
from tests.support.system import public_data
from tools.cli import main
from tools.common.terminal import print_table
from tools.fit.moments import held, tapped

pytestmark = pytest.mark.study


def table(name):
    return np.genfromtxt(public_data(name), delimiter=",", skip_header=1)


def turbine():
    rows = table("gas_turbine/log.csv")
    rows = rows[rows[:, 1] <= 2013]
    return rows[:, 2:11], rows[:, 12], 7411, 24, 4


def sulfur():
    rows = np.loadtxt(public_data("sulfur_unit/SRU_data.txt"), skiprows=1)
    return rows[:, :5], rows[:, 5], 7000, 30, 10


def flotation():
    rows = table("flotation/hourly.csv")
    return rows[:, 1:-2], rows[:, -1], round(0.6 * len(rows)), 2, 2


def digester():
    rows = table("digester/kamyr-digester.csv")
    return rows[:, 2:], rows[:, 1], 200, 1, 1


def debutanizer():
    rows = np.loadtxt(public_data("debutanizer/debutanizer_data.txt"))
    return rows[:, :7], rows[:, 7], len(rows) // 2, 1, 8


# Each gives the inputs, the truth, the rows fitted, and how often and how late the lab is, in rows.
# Beside it is the RMSE of recursive least squares in an earlier study, with other lags.
PLANTS = {turbine: 6.85, sulfur: 0.040, flotation: 0.915, digester: 1.57, debutanizer: np.inf}


def fitted_and_replayed(folder, log, rows):
    """The estimates and their sd after the rows that were fitted, and the fit's processor time."""
    first, rest = (
        write(log.part(slice(rows)), folder / "a.csv"),
        write(log.part(slice(rows, None)), folder / "b.csv"),
    )
    flags = ["--inputs", ",".join(log.tags[:-2]), "--reference", "lab", "--sampled-at", "drawn"]
    began = time.process_time()
    assert main(["fit", "soft", str(first), *flags, "--name", "x", "--out", str(folder)]) == 0
    took, out = time.process_time() - began, folder / "out.csv"
    assert main(["replay", str(folder / "site.toml"), str(rest), "--out", str(out)]) == 0
    said = csv.DictReader(out.read_text().splitlines())
    return *np.transpose([(float(row["x.value"]), float(row["x.value.sd"])) for row in said]), took


def rivals(inputs, truth, rows, every, late):
    """Each with the lags, ridge and rates that do best on the scored rows, in hindsight."""
    drawn = np.arange(0, len(truth) - late, every)
    newest, scored = (
        np.minimum((np.arange(len(truth)) - late) // every, len(drawn) - 1)[rows:],
        truth[rows:],
    )
    fit = drawn[drawn + late < rows]
    inputs = np.nan_to_num(
        (held(inputs) - np.nanmean(inputs[:rows], 0)) / np.nanstd(inputs[:rows], 0)
    )
    found = {"last lab": [truth[drawn][newest]], "ridge": [], "ridge + bias": [], "RLS": []}
    for taps in (1, 3, 10):
        x = np.column_stack([tapped(inputs, taps), np.full(len(truth), 1e3)])
        tried = []
        for ridge in np.geomspace(0.1, 1e4, 6):
            spread = np.linalg.inv(x[fit].T @ x[fit] + ridge * np.eye(x.shape[1]))
            weights = spread @ x[fit].T @ truth[fit]
            plain, bias, biases = x @ weights, 0.0, []
            for row in drawn:
                biases.append(bias := bias + 0.3 * (truth[row] - plain[row] - bias))
            found["ridge"].append(plain[rows:])
            found["ridge + bias"].append(plain[rows:] + np.array(biases)[newest])
            tried.append((rms(found["ridge + bias"][-1] - scored), ridge, weights, spread))
        _, _, weights, spread = min(tried)
        for rate, drift in np.ndindex(3, 3) if x.shape[1] < 100 else ():
            noise = np.diag(
                [*np.full(x.shape[1] - 1, 1e-3 * 10.0**rate / x.shape[1]), 1e-8 * 10.0**drift]
            )
            path, covariance = [weights] * len(fit), spread
            for row in drawn[len(fit) :]:
                covariance = covariance + noise
                cross = covariance @ x[row]
                gain = cross / (1 + x[row] @ cross)
                covariance = covariance - np.outer(gain, cross)
                path.append(path[-1] + gain * (truth[row] - x[row] @ path[-1]))
            found["RLS"].append((np.array(path)[newest] * x[rows:]).sum(axis=1))
    return {name: min(rms(each - scored) for each in tries) for name, tries in found.items()}


@pytest.mark.parametrize("plant", PLANTS)
def test_a_measured_plant(plant, tmp_path):
    inputs, truth, rows, every, late = plant()
    log = log_of(inputs, truth, every, late, 0.0, [f"u{i}" for i in range(inputs.shape[1])])
    mean, sd, took = fitted_and_replayed(tmp_path, log, rows)
    errors, others = mean - truth[rows:], rivals(*plant())
    within = np.mean(np.abs(errors) <= 2 * sd)
    figures = [f"{each:.4g}" for each in (rms(errors), *others.values())]
    print_table(
        ("ours", *others, "within 2 sd", "fit s"), [(*figures, f"{within:.1%}", f"{took:.1f}")]
    )
    assert rms(errors) <= PLANTS[plant] and 0.9 <= within <= 0.98


@pytest.mark.parametrize("every", [20, 1])
def test_ten_thousand_rows_of_thirty_inputs(every, tmp_path):
    rng = np.random.default_rng(1)
    hidden = np.transpose([wander(rng, 10_500) for _ in range(12)])
    inputs = np.hstack([hidden[:, :3], hidden @ rng.normal(size=(12, 27))]) + 0.05 * rng.normal(
        size=(10_500, 30)
    )
    truth = (
        2 * lagged(hidden[:, 0], 17, 5) - lagged(hidden[:, 1], 0, 30) + lagged(hidden[:, 2], 40, 1)
    )
    log = log_of(inputs, truth, every, 5, 0.2, [f"u{i}" for i in range(30)])
    mean, _, took = fitted_and_replayed(tmp_path, log, 10_000)
    print(
        f"a result every {every} rows: {took:.1f} s; RMSE {rms((mean - truth[10_000:])[100:]):.3f}"
    )
    assert took < 15 and rms((mean - truth[10_000:])[100:]) < 0.2
