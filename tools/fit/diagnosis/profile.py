"""What the moment of a batch and the regime explain of the readings, to be taken out of them.

The rest of the fit sees each reading less its offset, and divided by its scale. So one prediction
and one set of relations serve every regime, and every moment of a batch.
"""

from dataclasses import dataclass, replace

import numpy as np

from firmware_py.core.arrays import Floats
from firmware_py.diagnosis.regimes import Regimes
from firmware_py.diagnosis.trajectories import Trajectories
from tools.fit.diagnosis.regimes import learn_regimes
from tools.fit.diagnosis.rows import Rows
from tools.fit.diagnosis.settings import FitSettings
from tools.fit.diagnosis.trajectories import learn_trajectories, phases_of


@dataclass(frozen=True)
class Profile:
    trajectories: Trajectories | None = None
    regimes: Regimes | None = None

    @classmethod
    def learn(
        cls, rows: Rows, tags: tuple[str, str], closing: Floats, settings: FitSettings
    ) -> "Profile":
        """`tags` are those of the batch and the phase. `closing` is as `Trajectories` has it."""
        least, trajectories = rows.least_sd, None
        if rows.visits:
            trajectories = learn_trajectories(
                rows.readings, rows.visits, tags, closing, least, settings
            )
        rest = cls(trajectories).taken_from(rows)
        return cls(trajectories, learn_regimes(rest.readings, rest.inputs, least, settings))

    def taken_from(self, rows: Rows) -> Rows:
        """A row whose moment is not known has no readings left."""
        readings = rows.readings
        if self.trajectories and rows.visits:
            phases, known = phases_of(self.trajectories.values, rows.visits)
            offsets, scales = self.trajectories.at(phases, rows.visits.age)
            readings = (readings - offsets) / scales
            readings[~(known & rows.visits.begins_whole)] = np.nan
        if self.regimes:
            offsets, scales = self.regimes.at(rows.inputs)
            readings = (readings - offsets) / scales
        aside = self.regimes.aside(rows.inputs) if self.regimes else None
        return replace(rows, readings=readings, aside=aside)
