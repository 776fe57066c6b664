"""The switching figures of docs/results.md, and Figures 5 and 6 of the paper over again."""

import time

import numpy as np
import pytest

from firmware_py.switching import SwitchingFilter
from hil.reports import drawing
from tests.support import exchanger
from tests.support.system import ROOT, public_data
from tools.fit.switching.model import Request, fit_switching, tracked
from tools.imports.logs import LogOptions, read_logs

pytestmark = pytest.mark.study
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


@pytest.mark.parametrize(
    ("name", "split", "inputs", "outputs"),
    [
        ("exchanger/exchanger.dat", 3000, ["c2"], ["c3"]),
        ("steam_generator/steamgen.dat", 7200, ["c2", "c3", "c4", "c5"], ["c6", "c7", "c8", "c9"]),
        (
            "heater_board/data.txt",
            150,
            ["Heater 1", "Heater 2"],
            ["Temperature 1", "Temperature 2"],
        ),
    ],
)
def test_public_data(name, split, inputs, outputs):
    log = read_logs([public_data(name)], LogOptions())[0]
    began = time.perf_counter()
    model = fit_switching(log.part(slice(split)), Request(inputs, outputs)).model
    took = time.perf_counter() - began
    given, readings = (
        np.column_stack([log.column(tag) for tag in tags]) for tags in (inputs, outputs)
    )
    blind = np.where(np.arange(len(given))[:, None] < split, readings, np.nan)
    errors = [tracked(model, given, seen)[0] - readings for seen in (readings, blind)]
    errors.append(np.roll(readings, 1, axis=0) - readings)
    one_step, free, naive = (
        np.sqrt(np.mean(each[split:] ** 2, axis=0)).round(3) for each in errors
    )
    print(
        f"\n{name}: {len(model.modes)} modes in {took:.0f} s; one step {one_step}, free "
        f"{free}, last reading {naive}"
    )
    assert (one_step**2).sum() < (naive**2).sum()
