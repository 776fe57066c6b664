"""What the fit of a diagnosis says: its false alarms, what it covers, and what it would see."""

from collections.abc import Mapping, Sequence

import numpy as np

from edge_agent.common.durations import format_duration
from edge_agent.common.tidy_log import Log
from firmware_py.core.arrays import Floats
from firmware_py.diagnosis import Knowledge
from firmware_py.diagnosis.baseline import Baseline
from firmware_py.diagnosis.contributions import along
from firmware_py.diagnosis.coverage import Extrapolation
from firmware_py.diagnosis.knowledge import CHANGES, HORIZONS, POINTS, RELATIONS
from tools.evaluate.alarms import MONTH_S
from tools.fit.diagnosis.draft import Draft
from tools.fit.diagnosis.stretches import Stretch
from tools.fit.diagnosis.trace import Trace, scored
from tools.fit.result import FitTable, HeldOutTrial

_MOST_PRINTED, _MOST_LISTED = 60, 12
_NOTICEABLY_WIDER = 1.05
_MUCH_HIGHER = 1.5  # of a limit on a score, which goes as the square of a bias


def verdict(draft: Draft, steps: int, trial: HeldOutTrial | None) -> str:
    symptoms = draft.knowledge.symptoms
    lines = [f"Watching {len(symptoms)} signals over {steps:,} rows. {_false_alarms(trial)}"]
    if (widening := _widening(draft)) is not None:
        lines.append(_widening_in_words(widening, symptoms))
    lines += [
        f"The plant wandered, so the limit on the score of {what} is {factor:.2g} times as high "
        "for every signal."
        for what, factor in draft.shared_factors.items()
        if factor >= _MUCH_HIGHER
    ]
    return "\n".join(lines)


def _widening_in_words(widening: Floats, symptoms: Sequence[str]) -> str:
    if widening.max() < _NOTICEABLY_WIDER:
        return "No limit had to be widened for wander or upsets in the log."
    said, median = "For wander and upsets in the log, its limits are widened", np.median(widening)
    most = f"most on {symptoms[int(widening.argmax())]}: {widening.max():.3g} times."
    if median < _NOTICEABLY_WIDER:
        return f"{said} {most}"
    return f"{said} {median:.2g} times on the median signal, and {most}"


def _widening(draft: Draft) -> Floats | None:
    """How many times larger a bias must be than on a plant with neither wander nor upsets."""
    if draft.steady_biases is None:
        return None
    return np.asarray(np.maximum(smallest_biases(draft.knowledge) / draft.steady_biases, 1.0))


def _false_alarms(trial: HeldOutTrial | None) -> str:
    if trial is None or not (alarms := trial.score.alarms).healthy_time:
        return "The log is too short to try the diagnosis on rows that it did not learn from."
    rows = round(alarms.healthy_time / trial.model.asset.period)
    span = format_duration(alarms.healthy_time)
    tried = f"Fitted without the last {rows:,} rows ({span}) and run on them"
    if not alarms.count:
        short = ", but they are too few to promise that" if alarms.healthy_time < MONTH_S else ""
        return f"{tried}, it raised no alarm: 0 false alarms a month{short}."
    raised = f"{alarms.count} alarm{'s' if alarms.count > 1 else ''}"
    rate = float(f"{alarms.false_per_month:.2g}")
    return (
        f"{tried}, it raised {raised}, for {alarms.healthy_time_in_alarm:.1%} of the time: "
        f"{rate:,g} false alarms a month, if those rows were healthy."
    )


def smallest_biases(knowledge: Knowledge, excess: float = 0.0) -> Floats:
    """For each symptom, the lasting offset that by itself brings the score to 1.

    Where a model has phases, it is that of the least sensitive. `excess` is that of the inputs.
    """
    biases, count = [], len(knowledge.symptoms)
    shrunk = np.eye(count)  # row i is what is left of a bias of 1 on symptom i
    if excess and knowledge.levels:
        shrunk = Extrapolation(knowledge.levels).discount(excess)(shrunk)
    for phase in range(len(knowledge.centre)):
        baseline = Baseline.fitted(knowledge, phase)
        gains = ((shrunk @ baseline.whitening) ** 2).sum(axis=-1)
        if baseline.lasting is not None:  # the prediction follows a bias, and leaves only this
            left = baseline.lasting @ shrunk
            gains[CHANGES] = ((left @ baseline.whitening[CHANGES]) ** 2).sum(axis=-1)
        kinds = slice(RELATIONS + 1)  # a bias may lead to another operating point
        scores = gains[kinds] / baseline.limits[kinds, :, None]
        biases.append(scores.max(axis=(0, 1)) ** -0.5)
    smallest: Floats = np.max(biases, axis=0)
    if visits := knowledge.visits:
        root = shrunk @ baseline.whitening[RELATIONS, -1]
        for axes, limit in zip(visits.axes, visits.limits.tolist(), strict=True):
            if limit:
                gains = ((root - root @ axes.T @ axes) ** 2).sum(axis=1)
                smallest = np.minimum(smallest, np.sqrt(limit / gains))
    return smallest


def signals_table(draft: Draft) -> FitTable:
    knowledge = draft.knowledge
    header = ["signal", "smallest bias seen"]
    columns = [knowledge.symptoms, [f"{bias:.3g}" for bias in smallest_biases(knowledge)]]
    remark = "A lasting bias of this size on one signal, in its own unit, brings the score to 1."
    if knowledge.levels and len(knowledge.levels.views):
        header.append("at rare inputs")
        columns.append([f"{bias:.3g}" for bias in smallest_biases(knowledge, excess=1.0)])
        remark += (
            " The first figure is for well-covered inputs, and the second for the edge of their "
            "familiar range."
        )
    if (own := draft.regression) and (own.regimes or own.trajectories):
        remark += " It takes more in a regime, or a moment of a batch, where the signal is noisier."
    if (widening := _widening(draft)) is not None:
        header.append("limit widened")
        columns.append(
            ["no" if factor < _NOTICEABLY_WIDER else f"{factor:.3g} times" for factor in widening]
        )
    else:
        remark += " It is a bias of the residual: an estimator that follows the tag hides the rest."
    rows = list(zip(*columns, strict=True))
    return FitTable("What it would see", remark, header, rows, _MOST_PRINTED)


def inputs_table(knowledge: Knowledge, inputs: Sequence[str]) -> FitTable:
    levels = knowledge.levels
    assert levels and levels.dense is not None
    ends = np.vstack([levels.dense, levels.familiar]).T
    rows = [(tag, *(f"{end:.4g}" for end in own)) for tag, own in zip(inputs, ends, strict=False)]
    header = ("input", "well covered from", "to", "familiar from", "to")
    remark = (
        "The limits widen gradually outside the first range. Outside the second the state of the "
        "plant is unfamiliar, and only a very large fault shows."
    )
    return FitTable("The inputs that it covers", remark, header, rows, _MOST_PRINTED)


def regime_notes(draft: Draft) -> list[str]:
    if not draft.regression or not (regimes := draft.regression.regimes):
        return []
    tags = np.compress(regimes.offsets.any(axis=0), draft.knowledge.symptoms).tolist()
    listed = ", ".join(tags[:_MOST_LISTED]) + (" and more" if len(tags) > _MOST_LISTED else "")
    return [
        f"these are not linear in the inputs, and follow {len(regimes.centres)} regimes: {listed}"
    ]


def _phase_names(draft: Draft) -> list[str]:
    course = draft.regression.trajectories if draft.regression else None
    assert course
    values, names = course.values.tolist(), []
    for place, value in enumerate(values):
        again = f", round {place - values.index(value) + 1}" if values.count(value) > 1 else ""
        names.append(f"{course.phase} {value:.12g}{again}" if course.phase else "batch")
    return names


def batch_warnings(draft: Draft) -> list[str]:
    if not (visits := draft.knowledge.visits) or visits.limits.all():
        return []
    listed = ", ".join(np.compress(visits.limits == 0, _phase_names(draft))[:_MOST_LISTED])
    return [f"these came too seldom to be judged as a whole, so only their rows are: {listed}"]


def phases_table(draft: Draft) -> FitTable:
    visits = draft.knowledge.visits
    assert visits
    rows, period = [], draft.model.asset.period
    for name, limit, lengths in zip(
        _phase_names(draft), visits.limits, visits.lengths, strict=True
    ):
        shortest, usual, longest = (format_duration(period * round(n)) for n in lengths.tolist())
        bounds = (shortest, longest) if lengths[-1] else ("", "")
        rows.append((name, "yes" if limit else "no", usual, *bounds))
    header = ("phase", "judged as a whole", "usual length", "abnormal under", "or over")
    remark = "Each row is compared with the same moment of a healthy batch."
    return FitTable("The batches", remark, header, rows, _MOST_PRINTED)


def stretch_warning(stretch: Stretch, time: Floats, knowledge: Knowledge, log: Log) -> str:
    span = "..".join(log.stamp(moment) for moment in time[stretch.rows][[0, -1]].tolist())
    said = f"{span} looks abnormal, most of all {knowledge.symptoms[stretch.symptom]}"
    if stretch.left_out:
        return f"{said}, so it was not learned as health"
    return f"{said}, but was learned as a way to run; if it was a fault, add --leave-out {span}"


def faults_table(knowledge: Knowledge, traces: Mapping[str, Sequence[Trace]]) -> FitTable:
    rows = [_fault_row(knowledge, name, runs) for name, runs in traces.items()]
    header = ("fault", "rows", "abnormal", "shown most by")
    return FitTable("The faults", "Only abnormal rows are learned.", header, rows, len(rows))


def _fault_row(knowledge: Knowledge, name: str, traces: Sequence[Trace]) -> tuple[object, ...]:
    features, scores = map(
        np.concatenate, zip(*(scored(knowledge, t) for t in traces), strict=True)
    )
    phases = np.concatenate([trace.phases for trace in traces])
    count, shares = len(knowledge.symptoms), np.zeros(len(knowledge.symptoms))
    for phase in np.unique(phases):
        directions = Baseline.fitted(knowledge, phase).directions[:POINTS]
        own = features[(scores > 1) & (phases == phase)]
        own = own.reshape(-1, len(directions), len(HORIZONS), count)[:: 1 + len(own) // 200]
        shares += (along(own, directions) ** 2).sum(axis=(0, 1, 2))
    most = [knowledge.symptoms[i] for i in np.argsort(-shares)[:3] if shares[i] > shares.max() / 5]
    return name, len(scores), f"{np.mean(scores > 1):.0%}", ", ".join(most)
