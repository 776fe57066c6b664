"""Which numbers of a user's model are to be fitted, and the model with other values for them."""

import inspect
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from edge_agent.common.errors import nearest
from edge_agent.site.families.dbn import DbnAsset, network_of
from edge_agent.site.plugin import call_model, load_callable
from firmware_py import Equations
from firmware_py.dbn import Network
from tools.fit.dbn.likelihood import Unknown

MOST_UNKNOWNS = 40


class Parameters:
    """`wishes` are NAME or NAME=LOW:HIGH. With none, all that equations leave unsure is fitted.

    Raises ValueError.
    """

    def __init__(self, asset: DbnAsset, folder: Path, wishes: Sequence[str]) -> None:
        self._asset, self._make = asset, load_callable(asset.model, folder)
        written = call_model(self._make, asset.options)
        self.equations = written if isinstance(written, Equations) else None
        self._constants = self.equations.constants if self.equations else {}
        declared = inspect.signature(self._make).parameters
        own = self.equations.numbers() if self.equations else {}
        given = {key: argument.default for key, argument in declared.items()} | asset.options
        arguments = {
            key: float(option)
            for key, option in given.items()
            if type(option) in (int, float) and (key in declared or key not in own)
        }
        self._numbers = {key: own[key] for key in own if not key.endswith(".sd")} | arguments
        self.unknowns = [self._unknown(wish) for wish in wishes or self._unsure()]
        names = [unknown.name for unknown in self.unknowns]
        if len(set(names)) < len(names) or len(names) > MOST_UNKNOWNS:
            raise ValueError(f"--parameters takes up to {MOST_UNKNOWNS} names, each once")
        self.alike = not set(names) & set(arguments)  # whether the model's functions stay the same
        # What is being fitted is exact in each trial, and its sd is the prior of the search.
        self.measured = [
            unknown.name
            for unknown in self.unknowns
            if unknown.sd and self._constants[unknown.name].wanders_in is None
        ]

    def options(self, values: Mapping[str, float], sd: Mapping[str, float]) -> dict[str, Any]:
        """The asset's, with these values. `sd` are for the constants that were declared unsure."""
        known = {f"{name}.sd": sd[name] for name in self.measured if name in sd}
        return {**self._asset.options, **values, **known}

    def network(self, options: Mapping[str, Any], finer: int = 1) -> Network:
        """Of the healthy plant, with `finer` times the substeps. Raises what the model does."""
        if isinstance(written := call_model(self._make, options), Equations):
            written.substeps *= finer  # `call_model` gave a copy
        return network_of(written, self._asset.period).healthy()

    def trial(self, place: Sequence[float]) -> Network | None:
        """None if the model refuses these numbers."""
        values = {u.name: u.value(at) for u, at in zip(self.unknowns, place, strict=True)}
        return self._tried(self.options(values, dict.fromkeys(values, 0.0)))

    def _tried(self, options: Mapping[str, Any]) -> Network | None:
        try:
            return self.network(options)
        except Exception:  # the user's own model can raise anything
            return None

    def _unsure(self) -> list[str]:
        if not self.equations:
            raise ValueError(f"give --parameters, from {', '.join(self._numbers) or 'none'}")
        noises = [key for key, number in self._numbers.items() if "." in key and number > 0]
        return [n for n, c in self._constants.items() if c.sd and not c.wanders_in] + noises

    def _unknown(self, wish: str) -> Unknown:
        name, _, bounds = wish.partition("=")
        if name not in self._numbers:
            hint = nearest(name, self._numbers)
            raise ValueError(f"'{self._asset.model}' takes no number '{name}'; {hint}")
        start, constant = self._numbers[name], self._constants.get(name)
        low, high = (constant.low, constant.high) if constant else (-math.inf, math.inf)
        if not constant and not self._tried({**self._asset.options, name: -abs(start) or -1.0}):
            low = 0.0 if start >= 0 else low  # a noise, say
        if bounds:
            try:
                least, most = bounds.split(":")
                low, high = float(least or low), float(most or high)
            except ValueError:
                raise ValueError(f"--parameters: write '{wish}' as {name}=LOW:HIGH") from None
        if not (low <= start <= high and low < high):
            raise ValueError(f"--parameters: {name} is {start:g}, outside {low:g} to {high:g}")
        return Unknown(name, start, low, high, constant.sd or None if constant else None)
