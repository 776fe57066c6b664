"""What a fit returns. Every report is made from it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from edge_agent.common.tidy_log import Log
from tools.data.model import Model
from tools.evaluate.backtest import Backtest
from tools.evaluate.scores import AssetScore
from tools.fit.uses import Use


@dataclass(frozen=True)
class FitTable:
    title: str
    remark: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    printed: int = 0  # how many of its rows the terminal shows; the page shows them all


@dataclass(frozen=True)
class HeldOutTrial:
    """A model that was fitted on the early rows alone, run by the real engine and scored on the
    later ones."""

    model: Model
    backtest: Backtest

    @property
    def score(self) -> AssetScore:
        return self.backtest.assets[self.model.name]


@dataclass(frozen=True, kw_only=True)
class Fit:
    family: str
    model: Model
    log: Log  # the rows that it was fitted on: those chosen, less those at rest
    shown: Log  # the part of them that its page replays
    verdict: str
    notes: Sequence[str]  # sentences on what was done and found
    warnings: Sequence[str]
    tables: Sequence[FitTable]
    uses: Sequence[Use]  # the held-out estimates beside their rivals
    trial: HeldOutTrial | None  # None if the log is too short to hold rows out
    differing: Mapping[str, str] = field(default_factory=dict)  # instances unlike their peers
    shown_instances: tuple[str, ...] = ()  # of a model for many, those that its page replays
    details: Any = None  # whatever `plots(fit)` in tools/reports/fit_FAMILY.py draws

    @property
    def scores(self) -> dict[str, Any]:
        """Those of `backtest`, for the held-out rows. It is what `--json` writes."""
        untested: dict[str, Any] = {"estimates": {}, "alarms": None, "events": []}
        scores = (
            self.trial.backtest.scores if self.trial else {"assets": {self.model.name: untested}}
        )
        scores |= {"uses": [use.as_json() for use in self.uses]}
        return (
            scores | {"differing": dict(self.differing)} if self.model.asset.instances else scores
        )

    @property
    def is_worse(self) -> bool:
        """Than the site that it was tried against."""
        return self.trial is not None and self.trial.backtest.outcome == "worse"
