"""What the refit of a diagnosis says of the settings and the faults of the one that it replaces."""

import msgspec
import numpy as np
import pytest

from tests.support.pump_loop import TAGS, during, pump_log
from tools.fit.diagnosis import DiagnosisOptions, FaultLog, fit

LOG = pump_log(0, 300)
LEAK = FaultLog("leak", pump_log(1, 150, head=during(150, 30, size=-3.0)))


@pytest.fixture(scope="module")
def first():
    return fit(LOG, DiagnosisOptions(name="pump", signals=TAGS, inputs=["valve"], fault=[LEAK]))


def test_a_refit_warns_of_the_faults_that_it_will_no_longer_name(first):
    def told(**options):
        warnings = fit(LOG, DiagnosisOptions(name="pump", **options), first.model).warnings
        return [warning for warning in warnings if "no longer be named" in warning]

    (warning,) = told()
    assert warning.endswith(": leak") and not told(fault=[LEAK])


def test_a_kept_margin_of_four_doubles_the_smallest_biases_that_are_stated(first):
    wish = msgspec.structs.replace(first.model.asset.diagnosis, margin=4.0)
    second = fit(LOG, DiagnosisOptions(name="pump"), first.model.with_keys(diagnosis=wish))
    before, after = ([float(row[1]) for row in own.tables[0].rows] for own in (first, second))
    assert np.divide(after, before) == pytest.approx(2, rel=0.02)
    assert second.details.scores == pytest.approx(first.details.scores / 4)
