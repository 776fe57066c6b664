"""What the probes share."""

import argparse
import math
from typing import Any

NEAR = 0.03  # how far a value may be from the one on a display, as a share


def login_keys(arguments: argparse.Namespace) -> dict[str, Any]:
    names = ("url", "username", "password_file", "password_env", "cert_file", "key_file")
    return {name: getattr(arguments, name) for name in names} | {
        "timeout": arguments.timeout or 5.0
    }


def is_near(value: object, near: float | None) -> bool:
    if near is None:
        return True
    return isinstance(value, int | float) and math.isclose(value, near, rel_tol=NEAR)


def shown(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.{7 if abs(value) < 1e7 else 12}g}"
    return "" if value is None else f"{value!s:.40}"
