"""The scenario that holds an asset to its lab results, on the latest stretch of the log.

Its limit is the error of holding the last result. That comes from the log alone, and not from what
the model is known to achieve, so a model that adds nothing fails it.
"""

from dataclasses import dataclass

import numpy as np

from edge_agent.common.tidy_log import Log
from edge_agent.site.file import Site
from tools.data.lab_results import results_in
from tools.evaluate.fitted_rows import fitted_rows
from tools.suite.scenarios import Draft

_RESULTS, _FEWEST_RESULTS = 30, 8
_MOST_CYCLES = 50_000  # a few minutes on the rig
_COMPARED = 0.8  # of the results; some are drawn in a stop, or before the first estimate


@dataclass(frozen=True)
class AccuracyScenario:
    draft: Draft
    log: Log


def accuracy_scenarios(
    site: Site, log: Log, left_out: list[str], warnings: list[str]
) -> list[AccuracyScenario]:
    """One for each asset that has a lab."""
    scenarios = []
    for name, asset in site.assets.items():
        if not (lab := asset.reference_config()):
            continue
        if lab.tag not in site.tags or lab.tag not in log.tags:
            left_out.append(f"{name} against the lab: the log has no results; give them with --lab")
            continue
        results = results_in(log, lab.tag, lab.sampled_at, lab.delay)[-_RESULTS - 1 :]
        if len(results):
            results = results[
                results.drawn >= results.arrived[-1] - _MOST_CYCLES * site.cycle_period
            ]
        last = results.last_known()
        errors = (results.value[last] - results.value)[last >= 0]
        if len(errors) < _FEWEST_RESULTS or not errors.any():
            left_out.append(f"{name} against the lab: too few results in reach; use backtest")
            continue
        limit = float(f"{np.sqrt(np.mean(errors**2)):.3g}")
        check = {"kind": "lab", "asset": name, "max_rmse": limit}
        check["min_results"] = int(_COMPARED * len(errors))
        title = f"{name} is nearer to the lab than holding the last result would be."
        start, end = results.drawn[0] - results.interval, results.arrived[-1] + 3 * asset.period
        played = (log.time >= start) & (log.time <= end)
        if fitted_rows({name: asset}, log, [])[played].any():
            title += " The model was fitted on rows that are played, so a pass shows little."
            warnings.append(
                f"{name}-accuracy plays rows that the model was fitted on, which flatters it; "
                "give a later log"
            )
        elif asset.model_files() and not (asset.fitted and asset.fitted.span):
            warnings.append(
                f"{name}: the model has no record of its fit, so {name}-accuracy may play rows "
                "that it was fitted on; be sure to give a later log"
            )
        stretch = log.part(played)
        scenarios.append(AccuracyScenario(Draft(f"{name}-accuracy", title, [], [check]), stretch))
    return scenarios
