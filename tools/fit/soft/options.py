"""What the user may ask of `fit soft`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from edge_agent.common.errors import InputError
from edge_agent.site.families.soft import SoftAsset
from edge_agent.site.families.soft_file import parse_model
from tools.data.model import Model
from tools.fit.options import LabOptions, check_distinct
from tools.fit.refit import check_runs

MOST_INPUTS = 200


@dataclass(frozen=True, kw_only=True)
class SoftOptions(LabOptions):
    inputs: Sequence[str] = ()
    batch: str | None = None  # a tag whose value changes when a new batch begins

    def __post_init__(self) -> None:
        super().__post_init__()
        check_distinct(self._named())
        if len(self.inputs) > MOST_INPUTS:
            raise InputError(f"--inputs needs 1 to {MOST_INPUTS} tags")

    def _named(self) -> list[str]:
        return [*self.inputs, *([self.batch] if self.batch else []), *super().tags()]

    def tags(self, base: Model | None = None) -> list[str]:
        return self.completed(base)._named()

    def completed(self, base: Model | None) -> "SoftOptions":
        """What was not given is as the asset that is refitted has it."""
        options = self._with_tags_of(base) if base else self
        for flag, given in (("--inputs", options.inputs), ("--reference", options.reference)):
            if not given:
                raise InputError(f"{flag} is needed, unless the asset of --site says what it is")
        return options

    def _with_tags_of(self, base: Model) -> "SoftOptions":
        asset, place = base.asset, f"{base.origin}: '{base.name}'"
        if not isinstance(asset, SoftAsset):
            raise InputError(f"{place} is no soft sensor; leave out --site to fit one in its place")
        if asset.offsets:
            raise InputError(f"{place} is one of like machines; fit them again with --instances")
        inputs, batch = list(check_runs(base).inputs), None
        if parse_model(base.files[asset.model_file])[0].batch:
            batch = inputs.pop()
        options = replace(self, inputs=self.inputs or inputs, batch=self.batch or batch)
        if not (lab := asset.reference):
            return options
        options = replace(options, reference=self.reference or lab.tag)
        if self.sampled_at or self.delay is not None:
            return options
        if lab.sampled_at:
            return replace(options, sampled_at=lab.sampled_at)
        return replace(options, delay=lab.delay)
