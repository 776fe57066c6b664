import numpy as np

from edge_agent.site.file import load_site
from tests.support.lagging_plant import lagging_log, write_models
from tools.evaluate.replay import replay


def test_the_band_of_a_predicted_reading_is_the_filters_own_whatever_the_other_sensor_reads(
    tmp_path,
):
    write_models(tmp_path)
    (site := tmp_path / "site.toml").write_text('[assets.t]\nmodel = "lag_model:Lag"\nperiod = 1\n')
    trace = replay(load_site(site), lagging_log().part(slice(30))).assets["t"]
    variance, expected = 1e4, []
    for _ in range(30):
        variance = 0.81 * variance + 1e-4
        expected.append(np.sqrt(variance + 0.01))
        variance = 1 / (1 / variance + 2 / 0.01)
    np.testing.assert_allclose(trace.output("a.predicted")[1], expected, rtol=1e-6)
