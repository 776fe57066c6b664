"""What a diagnosis tells people: its alarms, its answer to `relearn`, and what it learned."""

import math
from collections.abc import Sequence

import numpy as np

from firmware_py.core.alarms import Alarm, Notice
from firmware_py.core.arrays import Floats
from firmware_py.core.fault_alarms import FAULT
from firmware_py.core.report import Candidate
from firmware_py.diagnosis.baseline import completed
from firmware_py.diagnosis.batches import Visit
from firmware_py.diagnosis.contributions import faulty_tags

SOURCE = "diagnosis"
RELEARNING = "the plant as it runs from now on will be learned as normal"
_MOST_LISTED = 8
_MOVED_SD = 2.0


def shown_by(evidence: Sequence[tuple[str, float]]) -> str:
    listed = ", ".join(f"{tag} {sd:+.0f} sd" for tag, sd in evidence)
    return f"; shown by {listed}" if listed else ""


def abnormal(shown: str, alone: bool, overdue: Visit | None = None) -> Alarm:
    detail = f"the plant is not as it was in health{shown}"
    if overdue:
        detail += f"; {_named(overdue)} has lasted {overdue.stretch:.2g} times as long as usual"
    if alone:
        detail += "; one tag is off, and the data cannot tell whether the machine or its sensor is"
    return Alarm(SOURCE, "abnormal", detail)


def _named(visit: Visit) -> str:
    """A tag that the diagnosis does not have is NaN."""
    tags = (("phase", visit.phase), ("batch", visit.batch))
    return " of ".join(f"{word} {value:.12g}" for word, value in tags if not math.isnan(value))


def abnormal_visit(visit: Visit, shown: str) -> Notice:
    detail = f"{_named(visit)} was abnormal as a whole, with a score of {visit.score:.3g}"
    if visit.stretch:
        detail += f"; it lasted {visit.stretch:.2g} times as long as usual"
    return Notice("batch", detail + shown, "abnormal")


def refit_advised(tag: str, share: float) -> Notice:
    detail = (
        f"for {share:.0%} of the recent time, inputs such as {tag} have been where the healthy log "
        "had few rows or none, so the limits are wide; fit again on a log that covers them"
    )
    return Notice("refit_advised", detail, "unfamiliar")


def isolated(tag: str, apart: float) -> Alarm:
    detail = (
        f"{tag} reads {apart:+.3g} from what the other tags imply; it jumped there alone, "
        "so check its sensor first and then the machine"
    )
    return Alarm(tag, "disagrees", detail)


def worsening(drift: float, shown: str) -> Alarm:
    detail = (
        "the plant has gone on moving away from its fitted health, in spite of a relearn; "
        f"its drift is {drift:.3g}{shown}"
    )
    return Alarm(SOURCE, "worsening", detail)


def named(fault: Candidate, shown: str) -> Alarm:
    sized = f" of size {fault.size:.2g}" if fault.size else ""
    return Alarm(fault.fault, FAULT, f"{fault.fault}{sized}, {fault.probability:.0%} sure{shown}")


def one_of(rivals: Sequence[Candidate], shown: str) -> Alarm:
    listed = ", ".join(f"{rival.fault} ({rival.probability:.0%})" for rival in rivals)
    return Alarm(SOURCE, "one_of", f"one of {listed}{shown}")


def unknown(shown: str) -> Alarm:
    return Alarm(SOURCE, "unknown_fault", f"no fault that was learned fits{shown}")


def still_worsening(shown: str) -> str:
    return f"the plant is still getting worse{shown}; an alarm will stand until it has settled"


def accepted(faults: Sequence[str], drift: float, shown: str, young: bool) -> str:
    """The warning of a relearn that ends an alarm."""
    what = f"the fault {' and '.join(faults)}" if faults else "its cause"
    warning = f"this ends an alarm, and accepts {what} as normal at a drift of {drift:.3g}{shown}. "
    if young:
        warning += "The alarm is too new to tell whether the plant is getting worse. "
    return warning + (
        "If this is a fault, it will raise no alarm again until it has grown; "
        "inspect the machine, and revert if it is not sound"
    )


def relearned(
    tags: Sequence[str], shift: Floats, precision: Floats, drift: float, worse: bool
) -> Notice:
    """`shift` is from the fitted centre. A tag's move is what the unmoved tags do not explain."""
    moved = faulty_tags(shift, precision)
    sizes = shift - completed(shift, moved, precision)
    in_sd = np.zeros(len(shift))
    in_sd[moved] = sizes[moved] / np.sqrt(np.linalg.inv(precision[moved][:, moved]).diagonal())
    order = [i for i in np.argsort(-np.abs(in_sd)).tolist() if abs(in_sd[i]) > _MOVED_SD]
    listed = [f"{tags[i]} by {sizes[i]:+.3g} ({in_sd[i]:+.0f} sd)" for i in order[:_MOST_LISTED]]
    if len(order) > _MOST_LISTED:
        listed.append(f"and {len(order) - _MOST_LISTED} more")
    moves = f"these have moved: {', '.join(listed)}" if listed else "no one tag has moved far"
    detail = f"learning has ended. Since the fit, {moves}. The drift is {drift:.3g}"
    if worse:
        detail += "; warning: the plant was getting worse while it was learned"
    return Notice("relearned", detail, "worsening" if worse else None)
