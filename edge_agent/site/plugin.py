"""Finds the user's own code, named as "package.module:name"."""

import importlib
import inspect
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from firmware_py.models.assumed import AssumedModel
from firmware_py.models.equations import EquationError, Equations
from firmware_py.models.solver import as_assumed_model


def load_callable(spec: str, folder: Path) -> Callable[..., Any]:
    """Look among the installed packages, then in `folder`. Raises ValueError with the cause."""
    module_name, _, name = spec.partition(":")
    if not module_name or not name:
        raise ValueError(f"'{spec}' should look like 'package.module:name'")
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    importlib.invalidate_caches()
    try:
        found: Callable[..., Any] = getattr(importlib.import_module(module_name), name)
    except Exception as error:
        raise ValueError(f"cannot load '{spec}': {type(error).__name__}: {error}") from None
    if not callable(found):
        raise ValueError(f"'{spec}' is not a function or a class")
    return found


def call_model(make: Callable[..., Any], options: Mapping[str, Any]) -> Any:
    """The options are the function's arguments, and the rest are numbers of its `Equations`."""
    try:
        declared = inspect.signature(make).parameters
    except ValueError:  # some built-in functions have none
        return make(**options)
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in declared.values())
    taken = {k: v for k, v in options.items() if k in declared or (takes_any and "." not in k)}
    model = make(**taken)
    rest = {key: value for key, value in options.items() if key not in taken}
    if isinstance(model, Equations):
        return model.with_numbers(rest)
    return make(**options) if rest else model  # Python then says which argument is unknown


def load_assumed_model(
    spec: str, options: Mapping[str, Any], folder: Path, period: float
) -> AssumedModel:
    """Its functions are tried once, so that a mistake shows at `check`. Raises ValueError."""
    make = load_callable(spec, folder)
    model = None
    try:
        if isinstance(written := call_model(make, options), Equations):
            written = as_assumed_model(written, period)
        if not isinstance(model := written, AssumedModel):
            raise TypeError("it must return Equations or an AssumedModel")
        inputs = np.ones((2, len(model.inputs)))
        with np.errstate(all="ignore"):
            model.observe(model.step(model.start(inputs), inputs), inputs)
    except EquationError as error:
        raise ValueError(f"'{spec}': {error}") from None
    except Exception as error:  # the user's own model can raise anything
        # These inputs are made up, and may be absurd for the plant.
        if model is None or not isinstance(error, ArithmeticError | np.linalg.LinAlgError):
            raise ValueError(f"'{spec}' raised {type(error).__name__}: {error}") from None
    assert isinstance(model, AssumedModel)
    return model
