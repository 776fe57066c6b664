"""A soft sensor's model and checkpoint in each version, as they were first written."""

from pathlib import Path

import pytest

from edge_agent.assets.engine import Engine
from edge_agent.common.tidy_log import read_tidy_log
from edge_agent.site.file import load_site
from edge_agent.state import checkpoint


@pytest.mark.parametrize(
    ("sample", "saved_after_rows", "at_the_end"),
    [
        ("v2", 32, (50.726424, 1.572244, 6, 0.9949988)),
        ("v3", 49, (5.8420751, 0.19526713, 17, 0.36291984)),
    ],
)
def test_its_checkpoint_resumes_whole_and_goes_on_to_the_numbers_that_it_gave(
    sample, saved_after_rows, at_the_end
):
    folder = Path(__file__).parent / sample / "soft"
    engine, log = Engine(load_site(folder / "site.toml")), read_tidy_log(folder / "log.csv")
    assert checkpoint.unpack((folder / "checkpoint.msgpack").read_bytes(), engine.assets, 0.0) == []
    for time, values in log.part(slice(saved_after_rows, None)).rows(log.tags):
        report = engine.step(time, values)[0].report
    said = (*report.estimate.mean, *report.estimate.sd, report.lab.results, report.lab.rmse)
    assert said == pytest.approx(at_the_end)
