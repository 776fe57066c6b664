"""What became of each lab result, as an event that can be drawn beside the estimate."""

import math

from edge_agent.uplink.messages import Event
from firmware_py import LateSample, Status
from firmware_py.core.report import STATUS_NAMES, LabResult
from firmware_py.sensors.lab import LOOKS_LIKE

USED, REJECTED, WITHDRAWN = "used", "rejected", "withdrawn"
_UNTESTED = {
    "at_rest": "it was drawn while the plant was at rest",
    "reset": "the estimator failed in that step; send it again",
}


def judged(time: float, asset: str, of: str, result: LabResult) -> Event:
    sample, cause = result.sample, None
    if result.status is Status.MISSING:
        return withdrawn(time, asset, of, sample)
    known = math.isfinite(result.expected)
    why = f"the estimate was {result.expected:.6g}" if known else "there is no estimate to match"
    if result.mistake:
        why += f"; it {LOOKS_LIKE[result.mistake]}, and waits to be confirmed"
    if result.again:
        why += "; it was tested again, as an earlier result has changed"
    if result.status is not Status.OK:
        cause = result.mistake or STATUS_NAMES[result.status]
    expected = result.expected if known else None
    return _event(time, asset, of, sample, REJECTED if cause else USED, why, cause, expected)


def untested(time: float, asset: str, of: str, sample: LateSample, cause: str) -> Event:
    return _event(time, asset, of, sample, REJECTED, _UNTESTED[cause], cause)


def withdrawn(time: float, asset: str, of: str, sample: LateSample) -> Event:
    return _event(time, asset, of, sample, WITHDRAWN, "the asset is as if it had never come")


def not_withdrawn(time: float, asset: str, sample: LateSample) -> Event:
    return Event(
        time=time,
        kind="command_refused",
        asset=asset,
        reason="withdraw",
        detail="a command was refused: by the asset's next step that result could not be withdrawn",
        command_id=sample.label,
        sampled_at=round(sample.sampled_at, 3),
    )


def _event(
    time: float,
    asset: str,
    of: str,
    sample: LateSample,
    reason: str,
    why: str,
    cause: str | None = None,
    expected: float | None = None,
) -> Event:
    return Event(
        time=time,
        kind="lab_result",
        asset=asset,
        source=of,
        reason=reason,
        detail=f"the lab result {sample.value:.6g} was {reason}; {why}",
        command_id=sample.label,
        value=sample.value,
        expected=expected,
        sampled_at=round(sample.sampled_at, 3),
        cause=cause,
    )
