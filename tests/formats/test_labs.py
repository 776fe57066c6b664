"""Release 0.2's checkpoint of a lab correction and of a fusion, with a result still waiting."""

import math
from pathlib import Path

import pytest

from edge_agent.assets.commands import ACCEPTED, carry_out
from edge_agent.assets.engine import Engine
from edge_agent.site.file import load_site
from edge_agent.state import checkpoint
from edge_agent.uplink.messages import LabCommand, WithdrawCommand

FOLDER = Path(__file__).parent / "v2/labs"
# The mean, the sd and the count of results that release 0.2 went on to at step 139.
AS_RELEASED = {"corrected": (5.3031411, 0.07106851, 13), "fused": (5.2993551, 0.05031744, 13)}


@pytest.mark.parametrize("with_a_withdrawn_result", [False, True])
def test_it_resumes_whole_and_goes_on_to_the_released_numbers(with_a_withdrawn_result):
    engine = Engine(load_site(FOLDER / "site.toml"))
    assert checkpoint.unpack((FOLDER / "checkpoint.msgpack").read_bytes(), engine.assets, 100) == []

    def tell(now, kind, **keys):
        for name in engine.assets:
            assert carry_out(kind(asset=name, **keys), engine.assets, now).kind == ACCEPTED

    for k in range(100, 140):
        waves = {"u": math.sin(k / 9), "a": math.sin(k * 1.7), "b": math.cos(k * 2.3)}
        outcomes = engine.step(k, {tag: 5 + 0.1 * wave for tag, wave in waves.items()})
        if k % 10 == 9:
            tell(k, LabCommand, value=5.3 + 0.05 * math.sin(k), sampled_at=k - 4)
        if with_a_withdrawn_result and k == 104:
            tell(k, LabCommand, value=5.5, sampled_at=101)
        if with_a_withdrawn_result and k == 121:
            tell(k, WithdrawCommand, sampled_at=101)
    for outcome in outcomes:
        estimate, lab = outcome.report.estimate, outcome.report.lab
        said = (*estimate.mean, *estimate.sd, lab.results)
        assert said == pytest.approx(AS_RELEASED[outcome.asset.name])
