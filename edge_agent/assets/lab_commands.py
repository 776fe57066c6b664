"""The commands `lab` and `withdraw`. Each is checked at once, and carried out at the next step."""

import math
from datetime import UTC, datetime

from edge_agent.assets.asset import Asset
from edge_agent.common.durations import format_duration
from firmware_py import LateSample
from firmware_py.core.estimator import JOURNAL
from firmware_py.sensors.lab import LOOKS_LIKE
from firmware_py.sensors.lab_journal import is_time_of
from firmware_py.stages.stage import Answer

REPEAT, TOO_LATE = "repeat", "too_late"  # causes of a refusal
_LARGEST = 1e100  # the square of a much larger result would overflow, and reset the estimator


class RefusalError(ValueError):
    """A refusal whose `cause` a program can act on."""

    def __init__(self, cause: str, detail: str) -> None:
        super().__init__(detail)
        self.cause = cause


def take_result(
    asset: Asset, value: float, drawn: float, confirm: bool, label: str | None, time: float
) -> Answer:
    """A second value for one sample corrects the first. Raises ValueError."""
    gate = asset.monitor.lab_gate
    assert gate
    if confirm and abs(value) > _LARGEST:
        raise ValueError(f"{value:.6g} is too large to be confirmed")
    earlier = [was for was, at in _amendable(asset) if is_time_of(drawn, at)]
    if asset.lab.has_had(value, drawn) and not (confirm and earlier):
        late = f", and only the last {JOURNAL} can be confirmed" if confirm else ""
        raise RefusalError(REPEAT, f"it repeats an earlier result{late}")
    if not earlier and gate.can_amend and (had := asset.lab.values_for(drawn)):
        raise RefusalError(
            TOO_LATE,
            f"the sample from {in_words(drawn)} has the result {had[0]:.6g} already, and only the "
            f"last {JOURNAL} that this model was given can be corrected",
        )
    asset.lab.replace(LateSample(value, 0.0, drawn, confirm, replaces=True, label=label))
    detail = (
        f"the lab result {value:.6g}, sampled at {in_words(drawn)}, "
        f"will be {'used' if confirm else 'tested'} at the next step"
    )
    if earlier and earlier[-1] != value:
        detail += f", in place of {earlier[-1]:.6g}"
    warning = None if earlier else _mistimed(asset, time - drawn)
    if not (warning or confirm) and (mistake := gate.looks_like(value)):
        held = "so it will probably be held until it is corrected, withdrawn or confirmed"
        warning = f"{value:.6g} {LOOKS_LIKE[mistake]}, {held}"
    return Answer(detail, warning)


def _mistimed(asset: Asset, age: float) -> str | None:
    lab, rejected = asset.config.reference_config(), "so it will probably be rejected"
    if age < -asset.config.period:
        return f"that is {format_duration(-age)} ahead of the gateway's clock, {rejected}"
    if lab and age > lab.max_delay and not asset.at_rest:
        most = format_duration(lab.max_delay)
        return f"that is {format_duration(age)} ago, and reference.max_delay is {most}, {rejected}"
    return None


def withdraw(asset: Asset, drawn: float, label: str | None) -> Answer:
    """Raises ValueError."""
    results = _amendable(asset)
    values = [value for value, at in results if is_time_of(drawn, at)]
    if not values:
        times = ", ".join(in_words(at) for _, at in results[-JOURNAL:])
        those = f"those that can were sampled at {times}" if times else "it has none that can"
        raise ValueError(
            f"{asset.name} has no lab result from {in_words(drawn)} that can be withdrawn; {those}"
        )
    asset.lab.replace(LateSample(math.nan, 0.0, drawn, replaces=True, label=label))
    return Answer(f"the lab result {values[-1]:.6g} will be taken back at the next step")


def sample_meant(asset: Asset, drawn: float) -> float:
    """People give whole seconds, and a result from a register has a fraction too."""
    times = [at for _, at in _amendable(asset)]
    if drawn % 1 or any(is_time_of(drawn, at) for at in times):
        return drawn
    near = {at for at in times if math.floor(at) == drawn}
    return near.pop() if len(near) == 1 else drawn


def in_words(time: float) -> str:
    try:
        moment = datetime.fromtimestamp(round(time, 3), UTC)
    except (OverflowError, ValueError, OSError):
        return f"{time:.12g}"
    exactness = "milliseconds" if moment.microsecond else "seconds"
    return moment.isoformat(timespec=exactness).replace("+00:00", "Z")


def _amendable(asset: Asset) -> list[tuple[float, float]]:
    """Each result's value, and when its sample was drawn."""
    gate = asset.monitor.lab_gate
    taken = gate.amendable() if gate else []
    return asset.lab.with_waiting((entry.value, entry.sampled_at) for entry in taken)
