"""What the user may ask of `fit dbn`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, get_args

from edge_agent.common.errors import InputError
from edge_agent.site.families.dbn import DbnAsset
from tools.data.model import Model
from tools.fit.options import FitOptions
from tools.fit.refit import tags_read_by
from tools.fit.rows import references_of

Aim = Literal["likelihood", "free-run"]
AIMS = get_args(Aim)


@dataclass(frozen=True, kw_only=True)
class DbnOptions(FitOptions):
    REFITS = "dbn asset"

    parameters: Sequence[str] = ()  # each NAME or NAME=LOW:HIGH
    states: Sequence[str] = ()  # that the log has true values of: each STATE or STATE=COLUMN
    aim: Aim | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.aim not in (None, *AIMS):
            raise InputError(f"--aim: choose from {', '.join(AIMS)}")

    def tags(self, base: Model | None = None) -> list[str]:
        if base is None:
            raise InputError("fit dbn needs --site, whose asset names the model")
        if not isinstance(base.asset, DbnAsset):
            raise InputError(
                f"{base.origin}: has no dbn asset '{base.name}'; its estimator is "
                f"{base.asset.estimator}"
            )
        return [*dict.fromkeys([*tags_read_by(base), *references_of(self.states).values()])]
