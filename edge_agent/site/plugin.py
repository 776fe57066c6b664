"""Finds the user's own code, named as "package.module:name"."""

import importlib
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from firmware_py.models.assumed import AssumedModel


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


def load_assumed_model(spec: str, options: Mapping[str, Any], folder: Path) -> AssumedModel:
    """Its functions are tried once, so that a mistake shows at `check`. Raises ValueError."""
    make = load_callable(spec, folder)
    model = None
    try:
        if not isinstance(model := make(**options), AssumedModel):
            raise TypeError("it must return an AssumedModel")
        inputs = np.ones((2, len(model.inputs)))
        with np.errstate(all="ignore"):
            model.observe(model.step(model.start(inputs), inputs), inputs)
    except Exception as error:  # the user's own model can raise anything
        # These inputs are made up, and may be absurd for the plant.
        if model is None or not isinstance(error, ArithmeticError):
            raise ValueError(f"'{spec}' raised {type(error).__name__}: {error}") from None
    assert isinstance(model, AssumedModel)
    return model
