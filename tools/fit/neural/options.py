"""What the user may ask of `fit neural`, and the model and tags that follow from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from edge_agent.common.errors import InputError, nearest
from edge_agent.site.families.neural import NeuralAsset
from edge_agent.site.plugin import load_assumed_model
from firmware_py.models.assumed import AssumedModel
from tools.data.model import Model
from tools.fit.neural.commissioning import Names
from tools.fit.options import FitOptions, check_distinct, check_whole
from tools.fit.refit import check_runs, lab_tags
from tools.fit.rows import references_of

_MOST_SIGNALS = 60


@dataclass(frozen=True, kw_only=True)
class NeuralOptions(FitOptions):
    inputs: Sequence[str] = ()
    outputs: Sequence[str] = ()  # the sensors that it reads and tests
    states: Sequence[str] = ()  # that the log has true values of: each STATE or STATE=COLUMN
    model: str | None = None  # MODULE:NAME, looked for in the working directory too
    rounds: int = 30
    seed: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_whole("--rounds", self.rounds, 2, 1000)
        check_whole("--seed", self.seed, 0, 10**12)

    def tags(self, base: Model | None = None) -> list[str]:
        inputs, readings = self.site_tags(base)
        apart = [tag for tag in self.references(base).values() if tag not in readings]
        check_distinct(own := [*inputs, *readings, *apart])
        return [*dict.fromkeys([*own, *lab_tags(base)])]

    def references(self, base: Model | None) -> dict[str, str]:
        """The log's column for each state that has one."""
        if not self.states and base and not self.spec(base):
            return {state: state for state in check_runs(base).outputs}
        return references_of(self.states)

    def spec(self, base: Model | None) -> str | None:
        """Of the assumed model, if there is one."""
        if base is None:
            return self.model
        if self.model:
            raise InputError("--model does not go with --site, whose asset has its own")
        spec: str | None = getattr(base.asset, "model", None) if base.asset.module_file() else None
        if not spec and not isinstance(base.asset, NeuralAsset):
            raise InputError(
                f"{base.origin}: has no asset '{base.name}' with a model; a {base.asset.estimator} "
                "asset has no equations to train a filter on"
            )
        return spec

    def assumed_model(self, base: Model | None, period: float) -> AssumedModel | None:
        if not (spec := self.spec(base)):
            return None
        given, folder = (
            (getattr(base.asset, "options", {}), base.folder) if base else ({}, Path.cwd())
        )
        try:
            return load_assumed_model(spec, given, folder, period)
        except ValueError as error:
            raise InputError(f"fit neural: {error}") from None

    def names(self, base: Model | None) -> Names:
        """As the model has them."""
        model = self.assumed_model(base, base.asset.period if base else 1.0)
        try:
            return self._of_model(model) if model else self._without_model(base)
        except ValueError as error:
            raise InputError(f"fit neural: {error}") from None

    def site_tags(self, base: Model | None) -> tuple[list[str], list[str]]:
        """The inputs and the readings, as the log has them."""
        names, tags = self.names(base), base.asset.tags if base else {}
        return [tags.get(n, n) for n in names.inputs], [tags.get(n, n) for n in names.readings]

    def _without_model(self, base: Model | None) -> Names:
        inputs, readings, states = self.inputs, self.outputs, self.references(base)
        if base:
            check_runs(base)
            own = base.asset.build_estimator(base.folder).signals
            inputs, readings = inputs or own.inputs, readings or own.readings
        if not inputs or not states:
            raise ValueError("give --inputs and --states, or an assumed model with --model")
        if len(inputs) + len(readings) + len(states) > _MOST_SIGNALS:
            raise ValueError(f"over the limit of {_MOST_SIGNALS} signals")
        return Names(tuple(states), tuple(inputs), tuple(readings))

    def _of_model(self, model: AssumedModel) -> Names:
        if not model.readings:
            raise ValueError("the model has no readings, so there is nothing to filter")
        for flag, own in (("inputs", model.inputs), ("outputs", model.readings)):
            if (given := getattr(self, flag)) and set(given) != set(own):
                raise ValueError(f"--{flag} must be the model's, {','.join(own)}, or be left out")
        for name in references_of(self.states):
            if name not in model.states:
                raise ValueError(f"the model has no state '{name}'; {nearest(name, model.states)}")
        return Names(model.states, model.inputs, model.readings)
