"""`plantwatch what-if`: what one more sensor would buy a fusion asset."""

import argparse

from edge_agent.common.errors import InputError, nearest
from edge_agent.site.families.fusion import MOST_DELAY_STEPS, FusionAsset, FusionSensor
from edge_agent.site.file import load_site
from tools.common import flags
from tools.common.terminal import print_table
from tools.fit.fusion.what_if import HEADER, gains


def add_flags(parser: argparse.ArgumentParser) -> None:
    flags.add_site(parser)
    parser.add_argument("--asset", help="if the site has several")
    parser.add_argument(
        "--variance", type=flags.number(float, 1e-300, 1e300), help="of a sensor you have in mind"
    )
    parser.add_argument(
        "--bias-variance", type=flags.number(float, 0, 1e300), default=0.0, help="its drift a step"
    )
    parser.add_argument("--delay", type=flags.duration(0), default=0.0, help="its delay in seconds")
    parser.add_argument("--period", type=flags.duration(), help="seconds between its results")
    parser.add_argument("--lab-every", type=flags.duration(), default=3600.0, help="seconds (3600)")


def main(arguments: argparse.Namespace) -> int:
    site = load_site(arguments.site)
    assets = {name: keys for name, keys in site.assets.items() if isinstance(keys, FusionAsset)}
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
