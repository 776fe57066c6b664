"""Draws the README's picture: the built-in polymer site as an analyser shifts and is repaired."""

import numpy as np
import pytest

from hil.reports import drawing
from hil.reports.drawing import ALARM, ESTIMATE, FAULT, QUIET, TRUTH
from tests.support import polymer
from tests.support.system import ROOT

pytestmark = pytest.mark.study


def test_the_estimate_stays_with_the_truth_while_the_analyser_is_named():
    truth, readings, labs = polymer.from_the_simulator(1, 960)
    nir, broken = polymer.NAMES.index("nir"), slice(360, 660)
    readings[broken, nir] += 2.0
    mean, sd, events = polymer.ours(readings, labs)
    raised, cleared = (
        e.time / 3600 for e in events if e.kind.startswith("alarm") and e.source == "nir"
    )
    hours = np.arange(len(truth)) * polymer.STEP_S / 3600
    assert 0 < raised - hours[broken.start] < 0.1 and cleared > hours[broken.stop]
    assert polymer.rmse((mean - truth)[broken]) < 0.4
    with drawing.figure(2.6) as (figure, (axes,)):
        others = np.delete(readings, nir, axis=1)
        axes.plot(
            np.repeat(hours, 3), others.ravel(), ".", ms=1, color=QUIET, label="three other sensors"
        )
        axes.plot(hours, readings[:, nir], ".", ms=1.5, color=FAULT, label="the failing analyser")
        drawing.draw_band(axes, hours, mean, sd, None)
        drawing.draw_line(axes, hours, mean, color=ESTIMATE, lw=1.4, label="estimate, ±2 sd")
        drawing.draw_line(axes, hours, truth, color=TRUTH, lw=0.8, label="truth")
        axes.axvspan(raised, cleared, color=ALARM, alpha=0.08, lw=0, label="alarm on the analyser")
        axes.set(xlabel="hours", ylabel="feed, mol%", xlim=(0, hours[-1]))
        axes.legend(
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=5,
            markerscale=6,
            columnspacing=1,
            handletextpad=0.3,
            borderaxespad=0.1,
        )
        figure.savefig(ROOT / "docs" / "fault.png", dpi=100)
