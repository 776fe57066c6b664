"""Finds the user's own code, named as "package.module:name"."""

import importlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any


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
