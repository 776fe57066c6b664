"""The switching figures of docs/results.md, and Figures 5 and 6 of the paper over again."""

import time

import numpy as np
import pandas as pd
import pytest

import plantwatch as pw
from firmware_py.switching import SwitchingFilter
from hil.reports import drawing
from tests.support import exchanger
from tests.support.system import ROOT, public_data
from tools.fit import linear

pytestmark = [pytest.mark.study, pytest.mark.filterwarnings("ignore::plantwatch.PlantwatchWarning")]
PARTICLES = (1, 10, 100, 400)


def draw(results, imm):
    with drawing.figure(3.0) as (figure, _):
        figure.clear()
        by_count, by_time = figure.subplots(1, 2, sharey=True)
        for (method, rows), marker in zip(results.items(), "osv", strict=True):
            by_count.errorbar(
                PARTICLES, rows[:, 0], rows[:, 1], marker=marker, capsize=3, label=method
            )
            by_time.plot(rows[:, 2], rows[:, 0], marker=marker)
        by_count.axhline(imm[0], color="black", ls="--", lw=0.8, label="filterpy's IMM")
        by_time.plot(imm[2], imm[0], "k*", ms=9)
        by_count.set(
            xscale="log", xlabel="particles", ylabel="steps in the wrong mode, %", ylim=(0, None)
        )
        by_time.set(xscale="log", xlabel="ms a step")
        for axis in (by_count.xaxis, by_time.xaxis):
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter("")
        by_time.set_xticks([0.1, 0.2, 0.5, 1, 2])
        figure.legend(loc="outside upper center", ncols=4, frameon=False)
        figure.savefig(ROOT / "docs" / "switching-study.png", dpi=100)


def test_diagnosis_error_against_particles_and_against_time():
    model, runs = (
        exchanger.shipped_model(),
        [exchanger.simulated(1000 + n, 2000) for n in range(25)],
    )

    def scored(track):
        began = time.process_time()
        wrong = [np.mean(track(u, y, n).argmax(axis=1) != z) for n, (u, y, z) in enumerate(runs)]
        return 100 * np.mean(wrong), 100 * np.std(wrong), (time.process_time() - began) / 50

    def with_particles(*how, **more):
        return scored(
            lambda u, y, n: exchanger.tracked(SwitchingFilter(model, *how, n, **more), u, y)
        )

    results = {
        method: np.array([with_particles(count, method) for count in PARTICLES])
        for method in ("look-ahead", "rao-blackwellised", "plain")
    }
    imm = scored(lambda u, y, _: exchanger.imm_tracked(model, u, y))
    print(
        f"\n% wrong, its sd, ms a step, at {PARTICLES}:",
        *(f"{k}\n{v.round(2)}" for k, v in results.items()),
        sep="\n",
    )
    print(
        "IMM",
        np.round(imm, 2),
        "; look-ahead as printed",
        np.round(with_particles(100, "look-ahead", as_printed=True), 2),
    )

    draw(results, imm)
    assert results["look-ahead"][2, 0] <= 5
    assert (
        results["look-ahead"][:, 0]
        < np.minimum(results["plain"], results["rao-blackwellised"])[:, 0]
    ).all()


def test_control_on_the_rig(tmp_path):
    rival = exchanger.best_pid_for_normal_flow()
    ours, fixed = (
        np.mean([exchanger.responses(tmp_path, gains, seed) for seed in range(1000, 1005)], axis=0)
        for gains in (None, rival)
    )
    print(
        "\novershoot and settling at normal, very high and very low "
        f"flow\nscheduled\n{ours.round(3)}\n{rival}\n{fixed.round(3)}"
    )
    assert (ours.mean(axis=1) < fixed.mean(axis=1)).all()


SETS = {  # the file, its lines of heading, the rows fitted, and the columns of the inputs and the outputs
    "exchanger": ("exchanger/exchanger.dat", 0, 3000, [1], [2]),
    "steam": ("steam_generator/steamgen.dat", 0, 7200, [1, 2, 3, 4], [5, 6, 7, 8]),
    "heater": ("heater_board/data.txt", 1, 150, [1, 2], [3, 4]),
    "sulfur": ("sulfur_unit/SRU_data.txt", 1, 7000, [0, 1, 2, 3, 4], [5]),
    "debutanizer": ("debutanizer/debutanizer_data.txt", 0, 1197, [0, 1, 2, 3, 4, 5, 6], [7]),
    "tanks": ("tanks/dataBenchmark.csv", 1, 1024, [0], [1]),
}


def public_table(file, skipped):
    lines = public_data(file).read_text().splitlines()[skipped:]
    table = np.genfromtxt(lines, delimiter="," if "," in lines[0] else None)
    return np.vstack([table[:, [0, 2]], table[:, [1, 3]]]) if "tanks" in file else table


@pytest.mark.parametrize("name", SETS)
def test_on_public_data_it_runs_free_within_a_tenth_of_the_better_linear_model(name):
    file, skipped, split, inputs, outputs = SETS[name]
    table = public_table(file, skipped)
    driving, driven = ([f"c{i}" for i in columns] for columns in (inputs, outputs))
    frame = pd.DataFrame(table).add_prefix("c")[driving + driven].assign(time=range(len(table)))
    fit = pw.fit_switching(frame[:split], name="a", inputs=driving, outputs=driven, as_is=driving)
    print(f"\n{name}: {fit.notes[-1]}", *fit.warnings, sep="\n")
    frame = frame.join(frame[driven].add_prefix("true_"))[max(split - 300, 0) :]
    blind = frame.assign(**{tag: frame[tag].where(frame["time"] < split) for tag in driven})
    one_step, free = (
        fit.backtest(log, truth={f"a.{tag}{kind}": f"true_{tag}" for tag in driven}).scores
        for log, kind in ((frame, ".predicted"), (blind, ""))
    )
    given, ratios = table[:, inputs], []
    for tag, output in zip(driven, table[:, outputs].T, strict=True):
        runs = *linear.arx_runs(given, output, split), linear.ridge_run(given, output, split)
        arx_ahead, arx, ridge = (np.sqrt(np.mean((run - output[split:]) ** 2)) for run in runs)
        ahead = one_step["assets"]["a"]["estimates"][f"{tag}.predicted"]
        alone = free["assets"]["a"]["estimates"][tag]
        assert ahead["count"] == alone["count"] == len(table) - split
        print(
            f"  {tag}: one step {ahead['rmse']:.3g}, ARX {arx_ahead:.3g}; free {alone['rmse']:.3g} "
            f"({alone['within_2sd']:.0%} within 2 sd), ARX {arx:.3g}, ridge {ridge:.3g}"
        )
        ratios.append(alone["rmse"] / min(arx, ridge))
    assert max(ratios) < 1.1  # of the better rival, picked with hindsight
    if max(ratios) > 1.001:
        pytest.xfail("the aim is to be no worse; docs/results/switching.md has the shortfall")
