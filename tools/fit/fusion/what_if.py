"""What one more sensor, or more lab results, would buy a fusion asset."""

import math
from dataclasses import replace

from edge_agent.common.durations import format_duration
from edge_agent.site.families.fusion import FusionAsset
from firmware_py.fusion import Sensor, efficiency, steady_variance

HEADER = ("adding", "efficiency", "sd after")
_MEANING = (
    "Efficiency is the error variance now over that after, if the new errors are independent."
)
_MOST_STEPS_BETWEEN_LABS = 2000


def gains(
    asset: FusionAsset, lab_every_s: float, proposed: Sensor | None = None
) -> tuple[str, list[tuple[str, str, str]]]:
    """A sentence on the present precision, and a row for each thing that could be added."""
    model = asset.model()
    every = min(max(1, round(lab_every_s / asset.period)), _MOST_STEPS_BETWEEN_LABS)
    now = steady_variance(model, every)
    candidates = [("the sensor described", proposed)] if proposed else []
    candidates = candidates or [
        (f"another like {s.name}", replace(s, name="new")) for s in model.sensors
    ]
    factors = {
        name: efficiency(model, added, reference_every_steps=every) for name, added in candidates
    }
    if model.reference and every > 1 and not proposed:
        factors["lab results twice as often"] = now / steady_variance(model, every // 2)
    rows = [
        (name, f"{factor:.2f}", f"{math.sqrt(now / factor):.3g}")
        for name, factor in sorted(factors.items(), key=lambda item: -item[1])
    ]
    basis = (
        f"with a lab result every {format_duration(every * asset.period)}, its delay not counted"
        if model.reference
        else "from noise alone: with no lab, nothing bounds a drift that all sensors share"
    )
    return f"The settled sd is {math.sqrt(now):.3g}, {basis}. {_MEANING}", rows
