"""The table `reference`, on assets of the families that take a correction."""

import shutil

import pytest

from edge_agent.assets.engine import Engine
from edge_agent.common.errors import InputError
from edge_agent.site.file import load_site
from edge_agent.state import checkpoint
from hil.plan import BUILT_IN
from tests.support.families import samples


def engine(folder, plant, keys=None):
    shutil.copytree(BUILT_IN / plant, folder, dirs_exist_ok=True)
    (name,) = load_site(site := folder / "site.toml").assets
    if keys is not None:
        site.write_text(f"{site.read_text()}\n[assets.{name}.reference]\n{keys}\n")
    return Engine(load_site(site))


def only(engine):
    (asset,) = engine.assets.values()
    return asset


@pytest.mark.parametrize("plant", ["motor_pump", "utsg", "heat_exchanger", "rwgs"])
def test_results_move_the_named_output_and_no_other(tmp_path, plant):
    plain = only(engine(tmp_path, plant))
    output = plain.signals.outputs[0]
    corrected = only(engine(tmp_path, plant, f'tag = "lab"\nof = "{output}"'))
    for step, (time, values) in enumerate(samples(plant, 100)):
        own = plain.step(time, values).report.estimate
        if step == 60:
            offset = 12 * own.sd[0]
        lab = {"lab": own.mean[0] + offset} if step >= 60 and not step % 8 else {}
        said = corrected.step(time, values | lab).report
    assert said.estimate.mean[0] - own.mean[0] == pytest.approx(offset, rel=0.15)
    assert said.estimate.mean[1:].tolist() == own.mean[1:].tolist()
    assert (said.lab.of, said.lab.results) == (output, 5)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ('tag = "lab"', "reference.of must name the output that the lab measures; choose from res"),
        ('tag = "lab"\nof = "flx"', "the asset has no output 'flx'.*flux"),
        ('tag = "speed"\nof = "flux"', "'speed' cannot be a tag of the model and the reference"),
    ],
)
def test_a_table_that_cannot_work_is_refused_with_the_cause(tmp_path, keys, cause):
    with pytest.raises(InputError, match=cause):
        engine(tmp_path, "motor_pump", keys)


def test_a_longer_max_delay_keeps_what_was_learned(tmp_path):
    rows, plain = list(samples("utsg", 100)), engine(tmp_path, "utsg")
    before = engine(tmp_path, "utsg", 'of = "void"\ntag = "lab"')
    for time, values in rows[:99]:
        own = plain.step(time, values)[0].report.estimate.mean[0]
        before.step(time, values | {"lab": own + 0.03} if time == 90 else values)
    after = engine(tmp_path, "utsg", 'of = "void"\ntag = "lab"\nmax_delay = 9000')
    checkpoint.unpack(checkpoint.pack(before.assets), after.assets, 0.0)
    own, kept, resumed = (
        each.step(*rows[99])[0].report.estimate.mean[0] for each in (plain, before, after)
    )
    assert resumed == kept > own + 0.02
