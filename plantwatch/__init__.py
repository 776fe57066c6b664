"""plantwatch from Python: fit a model to a log, replay it, score it and save it.

    import plantwatch as pw

    fit = pw.fit_soft(frame, inputs=["a", "b"], reference="lab", sampled_at="drawn", name="feed")
    print(fit)
    estimates = fit.replay(later)
    fit.save("soft")

Keywords are the names of the commands' flags. A log is a path, or a pandas or polars DataFrame.
Bad input raises `InputError`, and warnings go through `warnings`. Nothing is printed or written
unless it is asked for. docs/python.md is the manual.
"""

from plantwatch import _hidden  # noqa: F401 (first, so that it can say why the rest would fail)

# isort: split
from edge_agent import __version__
from edge_agent.common.errors import InputError
from tools.api.calls import MissingExtra, PlantwatchWarning
from tools.api.fits import fit_dbn, fit_diagnosis, fit_fusion, fit_neural, fit_soft, fit_switching
from tools.api.looking import InspectionResult, inspect, read_log
from tools.api.models import BacktestResult, FittedModel, LoadedSite, load

__all__ = [
    "BacktestResult",
    "FittedModel",
    "InputError",
    "InspectionResult",
    "LoadedSite",
    "MissingExtra",
    "PlantwatchWarning",
    "__version__",
    "fit_dbn",
    "fit_diagnosis",
    "fit_fusion",
    "fit_neural",
    "fit_soft",
    "fit_switching",
    "inspect",
    "load",
    "read_log",
]
