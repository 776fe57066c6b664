"""A soft sensor's model and checkpoint, as the release that brought them wrote them."""

from pathlib import Path

import pytest

from edge_agent.assets.engine import Engine
from edge_agent.common.tidy_log import read_tidy_log
from edge_agent.site.file import load_site
from edge_agent.state import checkpoint

FOLDER = Path(__file__).parent / "v2" / "soft"
SAVED_AFTER_ROWS = 32


def test_its_checkpoint_resumes_whole_and_goes_on_to_the_numbers_that_it_gave():
    engine, log = Engine(load_site(FOLDER / "site.toml")), read_tidy_log(FOLDER / "log.csv")
    assert checkpoint.unpack((FOLDER / "checkpoint.msgpack").read_bytes(), engine.assets, 0.0) == []
    for time, values in log.part(slice(SAVED_AFTER_ROWS, None)).rows(log.tags):
        report = engine.step(time, values)[0].report
    assert (*report.estimate.mean, *report.estimate.sd) == pytest.approx((50.726424, 1.572244))
    assert (report.lab.results, report.lab.rmse) == (6, pytest.approx(0.9949988))
