"""What `fit soft` says of its model: the verdict, the tables and the plots."""

import numpy as np

from firmware_py.soft.blend import Blend
from hil.reports import drawing
from tools.fit import verdict
from tools.fit.soft.design import LAST_LAB, RIDGE, RIDGE_WITH_BIAS
from tools.fit.soft.model import Fitted, Trial

INPUTS_HEADER = ("input", "effect", "gain", "dead time s", "lag s")
INPUTS_REMARK = (
    "The effect is the sd of what an input does to the estimate. The gain is what one more of its "
    "unit does in the end, on average. Inputs that move together share an effect between them."
)
CANDIDATES_HEADER = ("candidate", "RMSE", "the fit is", "weight at the start")
CANDIDATES_REMARK = (
    "Each was run through the held-out results, learning as the gateway would. The estimate "
    "is a blend of them, whose weights go on following their errors."
)
_RIVALS = (LAST_LAB, RIDGE, RIDGE_WITH_BIAS)
_SLIGHT = 0.1  # of the largest effect, under which an input's timing means little
_CURVED = 0.5
_MOST_RESPONSES, _MOST_RESULTS_DRAWN = 6, 150


def verdict_of(trial: Trial) -> str:
    if (count := np.count_nonzero(~np.isnan(trial.errors))) < 2:
        return "Verdict: untested. The held-out lab results were rejected; did the plant change?"
    rivals = {name: trial.candidates[name] for name in _RIVALS if name != trial.alone}
    what = (
        f"'{trial.alone}' beat the blend, so it starts with all the weight. It"
        if trial.alone
        else "it"
    )
    return (
        f"Verdict on {count} held-out lab results: {what} is "
        f"{verdict.in_words(verdict.against(trial.errors, rivals))}. "
        f"{verdict.coverage(trial.errors, trial.sd):.0%} of its errors are within 2 sd."
    )


def input_rows(fitted: Fitted, period: float) -> list[tuple[str, ...]]:
    """The input that matters most comes first."""
    habits, rows = fitted.model.inputs, []
    for i in _by_effect(fitted):
        effect = fitted.effects[i]
        gain, timing = f"{effect.gain / habits.scale[i]:+.3g}", ["", ""]
        if effect.straight < _CURVED:
            gain = "curved"
        elif effect.size > _SLIGHT * max(each.size for each in fitted.effects):
            timing = [f"{round(each) * period:.6g}" for each in effect.timing]
        rows.append((habits.names[i], f"{effect.size:.3g}", gain, *timing))
    return rows


def candidate_rows(fitted: Fitted) -> list[tuple[str, ...]]:
    trial, schooling = fitted.trial, fitted.model.schooling
    weights = dict(
        zip(trial.candidates, Blend(schooling.prior, schooling.record).weights, strict=True)
    )
    own, *others = verdict.table_rows(verdict.against(trial.errors, trial.candidates))
    return [(*own, ""), *((*row, f"{weights[row[0]]:.0%}") for row in others)]


def _by_effect(fitted: Fitted) -> list[int]:
    return sorted(range(len(fitted.effects)), key=lambda i: -fitted.effects[i].size)


def held_out_plot(trial: Trial, period: float) -> str:
    order = np.argsort(trial.results.drawn)
    order = order[~np.isnan(trial.errors[order])]
    drawn, lab = trial.results.drawn[order] * period, trial.results.value[order]
    seconds, unit = drawing.time_unit(float(np.ptp(trial.results.drawn)) * period)
    time, estimate = drawn / seconds, lab + trial.errors[order]
    with drawing.figure(2.8, 1.8) as (figure, (values, sums)):
        drawing.draw_band(values, time, estimate, trial.sd[order], "2 sd")
        drawing.draw_line(values, time, estimate, color=drawing.ESTIMATE, label="estimate")
        size = 4 if len(time) <= _MOST_RESULTS_DRAWN else 2
        values.plot(time, lab, "o", color=drawing.TRUTH, ms=size, label="lab")
        lines = {"this fit": trial.errors} | {name: trial.candidates[name] for name in _RIVALS}
        colours = (drawing.ESTIMATE, drawing.QUIET, drawing.FAULT, drawing.ALARM)
        for (name, errors), colour in zip(lines.items(), colours, strict=True):
            squares = errors[order] ** 2
            so_far = np.sqrt(np.nancumsum(squares) / np.maximum(np.cumsum(squares >= 0), 1))
            sums.plot(time[3:], so_far[3:], color=colour, lw=1.2, label=name)
        sums.set(xlabel=f"{unit} from the start of the log", ylabel="RMSE so far")
        sums.set_ylim(bottom=0)
        drawing.legend_above(values)
        drawing.legend_above(sums)
        return drawing.embedded(figure)


def response_plot(fitted: Fitted, period: float) -> str:
    shown = _by_effect(fitted)[:_MOST_RESPONSES]
    responses = np.array([fitted.effects[i].response for i in shown])
    moving = np.abs(responses - responses[:, -1:]).max(axis=0) > 0.03 * np.abs(responses).max()
    steps = min(max(10, 3 * int(moving.sum()) // 2), responses.shape[1])
    seconds, unit = drawing.time_unit(steps * period)
    with drawing.figure(2.4) as (figure, (axes,)):
        for i, response in zip(shown, responses[:, :steps], strict=True):
            label = f" {fitted.model.inputs.names[i][:24]}"  # a leading _ would hide it
            axes.plot(np.arange(steps) * period / seconds, response, lw=1.2, label=label)
        axes.axhline(0, color=drawing.QUIET, lw=0.5)
        axes.set(xlabel=f"{unit} after the input rises by one sd", ylabel="change of the estimate")
        drawing.legend_above(axes)
        return drawing.embedded(figure)
