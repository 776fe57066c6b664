"""The public surface as plain data: names, signatures and flags. Run it to pin a release."""

import argparse
import dataclasses
import enum
import importlib
import inspect
import json

PACKAGES = (
    "firmware_py", "firmware_py.fusion", "firmware_py.switching", "firmware_py.dbn",
    "firmware_py.neural", "firmware_py.diagnosis", "simulators", "hil", "plantwatch",
)  # fmt: skip
NAMED_BY_SITES = (
    "evaporator:model", "heat_exchanger:model", "motor_pump:model", "rwgs:network", "utsg:model",
)  # fmt: skip


def _default(value):
    if value is inspect.Parameter.empty:
        return "required"
    return repr(value) if isinstance(value, int | float | str | tuple | None) else "optional"


def _parameters(function):
    found = inspect.signature(function).parameters.values()
    return [[each.name, each.kind.name, _default(each.default)] for each in found]


def _members(name, kind):
    if issubclass(kind, enum.Enum):
        return {f"{name}.{each.name}": each.value for each in kind}
    found = {name: _parameters(kind.__init__)}
    if dataclasses.is_dataclass(kind):
        found |= {f"{name}.{each.name}": None for each in dataclasses.fields(kind)}
    for member, value in inspect.getmembers(kind):
        if not member.startswith("_"):
            found[f"{name}.{member}"] = _parameters(value) if inspect.isfunction(value) else None
    return found


def names():
    """Each public name, with its parameters if it has any."""
    found = {}
    for package in map(importlib.import_module, PACKAGES):
        for name in package.__all__:
            value, name = getattr(package, name), f"{package.__name__}.{name}"
            if inspect.isclass(value):
                found |= _members(name, value)
            else:
                found[name] = _parameters(value) if callable(value) else None
    for spec in NAMED_BY_SITES:
        module, name = f"firmware_py.plants.{spec}".split(":")
        found[f"{module}:{name}"] = _parameters(getattr(importlib.import_module(module), name))
    return found


def flags(parser=None, command="plantwatch"):
    """Each command's flags, and its positional arguments by number."""
    parser = parser or importlib.import_module("tools.cli")._parser()
    if hasattr(parser, "load_flags"):
        parser.load_flags()
    found, positions = {}, 0
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, child in action.choices.items():
                found |= flags(child, f"{command} {name}")
            continue
        positions += not action.option_strings
        for name in action.option_strings or [f"#{positions}"]:
            choices = sorted(map(str, action.choices)) if action.choices else None
            found[f"{command} {name}"] = [action.nargs, action.required, choices]
    return found


if __name__ == "__main__":
    lines = [f"{json.dumps(k)}: {json.dumps(v)}" for k, v in (names() | flags()).items()]
    print("{\n" + ",\n".join(lines) + "\n}")
