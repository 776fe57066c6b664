import numpy as np
import pytest

from tests.support.soft import edited, fit, kiln, log_of, rms, run


@pytest.mark.parametrize("factor", [10, 0.1])
def test_a_log_with_a_pair_of_tenfold_mistakes_in_every_20_results_gives_a_sound_model(factor):
    log = log_of(*kiln(0, 800))
    rows = np.flatnonzero(~np.isnan(log.column("lab")))
    fitted = fit(edited(log, ["lab"], rows[np.arange(80) % 20 < 2], lambda lab: factor * lab))
    assert any("mistakes are not learned from: 8" in warning for warning in fitted.warnings)
    inputs, truth = kiln(3, 200)
    assert (
        rms((run(fitted, log_of(inputs, truth)).mean[:, 0] - truth)[40:]) < 0.2
    )  # the lab's is 0.1
