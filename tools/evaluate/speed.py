"""`check --timing`: whether this machine can step a site's assets in time. No plant is touched."""

import time

import numpy as np

from edge_agent.assets.asset import Asset
from edge_agent.assets.engine import Engine
from edge_agent.assets.summary import Summariser
from edge_agent.site.file import Site
from firmware_py.core.arrays import Floats
from firmware_py.core.draws import Draws
from tools.common.terminal import print_table

_FEWEST_STEPS, _MOST_STEPS, _WARM_UP, _BUDGET_S = 20, 200, 5, 4.0
_ROOM = 0.5  # of a cycle; its polls may take the other half


def keeps_up(site: Site, engine: Engine) -> bool:
    """The periods of assets can coincide, so one cycle must have room for a step of them all."""
    site.require("be timed", "assets")
    rows, load, longest = [], 0.0, 0.0
    for name, asset in engine.assets.items():
        took = _step_times(asset, _BUDGET_S / len(engine.assets))
        usual, slow, period = took.mean(), np.quantile(took, 0.95), asset.config.period
        load, longest = load + usual / period, longest + slow
        doubt = "it failed on made-up values, so may take longer" if asset.resets else ""
        rows.append(
            (
                name,
                f"{period:g}",
                *(f"{1e3 * t:.2f}" for t in (usual, slow)),
                f"{usual / period:.2%}",
                doubt,
            )
        )
    print_table(("asset", "period s", "step ms", "slow step ms", "of a core", ""), rows)
    fits = longest <= _ROOM * site.cycle_period
    print(
        f"{'keeps up' if fits else 'DOES NOT KEEP UP'}: a cycle of {site.cycle_period:g} s has "
        f"{1e3 * _ROOM * site.cycle_period:g} ms for the assets, and they may take "
        f"{1e3 * longest:.1f} ms; in all they use {load:.1%} of a core"
    )
    return bool(fits)


def _step_times(asset: Asset, budget_s: float) -> Floats:
    """Inputs are held, and each reading is what the estimator expects, with its noise."""
    signals, period, draws = asset.signals, asset.config.period, Draws(0)
    inputs, count = np.ones(len(signals.inputs)), len(signals.readings)
    estimator, summariser = asset.monitor.estimator, Summariser(asset, 10 * period)
    took, deadline = list[float](), time.monotonic() + budget_s
    while len(took) < _FEWEST_STEPS or (len(took) < _MOST_STEPS and time.monotonic() < deadline):
        readings = np.ones(count)
        with np.errstate(all="ignore"):
            try:
                before = estimator.snapshot()
                expected = estimator.predict(inputs, 1)
                estimator.restore(before)
                noise = 0.5 * np.sqrt(expected.covariance.diagonal()) * draws.normal(1, count)[0]
                np.copyto(readings, expected.mean + noise, where=np.isfinite(expected.mean + noise))
            except Exception:  # the step meets the same, and the table says so
                pass
            values = dict(
                zip((*signals.readings, *signals.inputs), [*readings, *inputs], strict=True)
            )
            began, now = time.perf_counter(), len(took) * period
            if (outcome := asset.step(now, values)) and summariser.add(now, outcome.report):
                summariser.close({})
            took.append(time.perf_counter() - began)
    return np.array(took[_WARM_UP:])
