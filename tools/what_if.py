"""`plantwatch what-if`: what one more sensor would buy a fusion asset."""

import argparse
import math
from dataclasses import replace

from edge_agent.errors import InputError, nearest
from edge_agent.families.fusion import MOST_DELAY_STEPS, FusionAsset, FusionSensor
from edge_agent.site import load_site
from firmware_py.fusion import Sensor, efficiency, steady_variance
from tools.terminal import print_table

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
        name: efficiency(model, each, reference_every_steps=every) for name, each in candidates
    }
    if model.reference and every > 1 and not proposed:
        factors["lab samples twice as often"] = now / steady_variance(model, every // 2)
    rows = [
        (name, f"{factor:.2f}", f"{math.sqrt(now / factor):.3g}")
        for name, factor in sorted(factors.items(), key=lambda item: -item[1])
    ]
    basis = (
        f"with a lab sample every {every * asset.period:g} s, its delay not counted"
        if model.reference
        else "from noise alone: with no reference, nothing bounds a drift that all sensors share"
    )
    return f"The settled sd is {math.sqrt(now):.3g}, {basis}. {_MEANING}", rows


def main(arguments: argparse.Namespace) -> int:
    site = load_site(arguments.site)
    assets = {name: each for name, each in site.assets.items() if isinstance(each, FusionAsset)}
    if arguments.asset and arguments.asset not in assets:
        raise InputError(
            f"{site.path}: has no fusion asset '{arguments.asset}'; "
            f"{nearest(arguments.asset, assets)}"
        )
    if not assets:
        raise InputError(f"{site.path}: has no fusion asset")
    if not arguments.variance and (arguments.delay or arguments.period or arguments.bias_variance):
        raise InputError("what-if: give the --variance of the sensor that you describe")
    for name in [arguments.asset] if arguments.asset else assets:
        asset, proposed = assets[name], None
        if arguments.variance:
            if max(arguments.delay, (arguments.period or 0) / 10) > MOST_DELAY_STEPS * asset.period:
                raise InputError(f"what-if: so slow a sensor can only be the reference of {name}")
            keys = {
                key: getattr(arguments, key)
                for key in ("variance", "bias_variance", "delay", "period")
            }
            proposed = FusionSensor(**keys).in_steps("new", asset.period)
        present, rows = gains(asset, arguments.lab_every, proposed)
        print(f"{name}: {present}")
        print_table(HEADER, rows)
    return 0
