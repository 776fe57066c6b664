"""The check of an asset's estimate against the lab results that reach it."""

from collections.abc import Sequence

import numpy as np

from edge_agent.site.toml_file import Count, Positive
from hil.checks.base import Check, Names, verdict
from hil.evidence import Evidence
from hil.record import CheckRecord


class AgainstLab(Check, frozen=True, kw_only=True):
    """Every result counts, also one that the agent rejected."""

    asset: str
    max_rmse: Positive
    min_results: Count = 1

    def validate(self, names: Names) -> None:
        names.known("asset", self.asset, names.site.assets)
        if not names.site.assets[self.asset].reference_config():
            raise ValueError(f"{self.asset} has no reference table, so it takes no lab result")

    def judge(self, evidence: Evidence, others: Sequence[Check]) -> list[CheckRecord]:
        name, limit = (
            self.name or f"{self.asset} against the lab: RMSE",
            f"at most {self.max_rmse:g}",
        )
        errors: dict[tuple[float, float | None], float] = {}
        for event in evidence.events:
            is_ours = event.kind == "lab_result" and event.asset == self.asset
            if is_ours and event.value is not None and event.expected is not None:
                errors.setdefault((event.value, event.sampled_at), event.expected - event.value)
        if len(errors) < self.min_results:
            note = (
                f"Only {len(errors)} of the {self.min_results} lab results due were compared with "
                "an estimate; check the lab's tags, and the reference's max_delay."
            )
            return [verdict(name, False, limit, "no data", note=note)]
        sizes = np.array([*errors.values()])
        rmse = float(np.sqrt(np.mean(sizes**2)))
        note = f"The estimate was {sizes.mean():+.3g} off on average, over {len(sizes)} results."
        return [verdict(name, rmse <= self.max_rmse, limit, f"{rmse:.3g}", rmse, note)]
