"""All the tags that a site lacks are listed at once, with lines that mend the file as printed."""

import re

import numpy as np
import pytest

from edge_agent.assets.engine import Engine
from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import Log
from edge_agent.site.file import load_site
from tests.support.lag_assets import write_models
from tools.evaluate.replay import Replay

DEVICE = """\
[devices.plc]
url = "tcp://192.0.2.7:502"
tags.Tank1_LevelLeft = { address = 0 }
tags.Tank1_LevelRight = { address = 1 }
tags.FT_204 = { address = 2, description = "Feed flow to the tank" }
tags.pump_is_on = { address = 3 }
tags.T7_feed = { address = 4 }
tags.T8_feed = { address = 5 }
"""
FUSION = """\
[assets.level]
estimator = "fusion"
period = 1
process_variance = 1
sensors = { level_right = { variance = 2 }, level_left = { variance = 1 } }
"""
SOFT = 'estimator = "soft"\nperiod = 1\nmodel_file = "soft.json"\nsensors.feed.range = [0, 9]\n'


def engine_of(folder, text):
    write_models(folder)
    (folder / "site.toml").write_text(DEVICE + text)
    engine = Engine(site := load_site(folder / "site.toml"))
    engine.tags_among(site.tags, "a tag of any device")
    return engine


def error_of(folder, text):
    with pytest.raises(InputError) as raised:
        engine_of(folder, text)
    return str(raised.value)


def mended(text, error):
    for table, line in re.findall(r"under (\[.*?\]) write: (.*)", error):
        text = text.replace(f"{table}\n", f"{table}\n{line}\n")
    return text


def test_the_printed_lines_map_the_tags_of_every_asset(tmp_path):
    text = f'{FUSION}[assets.quality]\n{SOFT}tags.feed = "feed flow"\n'
    error = error_of(tmp_path, text)
    assert "3 tags are missing" in error
    assets = engine_of(tmp_path, mended(text.replace('tags.feed = "feed flow"', ""), error)).assets
    variances = {tag: own.variance for tag, own in assets["level"].config.sensors.items()}
    assert variances == {"Tank1_LevelLeft": 1, "Tank1_LevelRight": 2}
    assert assets["quality"].signals.inputs == ("FT_204",)
    assert assets["quality"].config.sensors["FT_204"].range == (0, 9)


def test_one_line_maps_all_the_instances(tmp_path):
    old = 'tags.feed = "feed_{instance}"'
    text = f'[assets."q_{{instance}}"]\ninstances = ["T7", "T8"]\n{SOFT}{old}\n'
    error = error_of(tmp_path, text)
    assert error.count("write:") == 1
    assets = engine_of(tmp_path, mended(text.replace(old, ""), error)).assets
    assert [asset.signals.inputs for asset in assets.values()] == [("T7_feed",), ("T8_feed",)]


def test_a_tag_with_no_likely_match_is_not_guessed_and_a_key_is_simply_changed(tmp_path):
    error = error_of(
        tmp_path, f'[assets.q]\n{SOFT}tags.feed = "zzz"\nrunning.tag = "pump_on"\nrunning.above = 0'
    )
    assert "'zzz' is not a tag of any device; none is like it" in error
    assert 'tags = { feed = "TAG" }' in error
    assert 'under [assets.q.running] write: tag = "pump_is_on"' in error


def test_a_mapped_site_still_replays_the_export_unless_the_column_may_be_a_sisters(tmp_path):
    log = Log("export", np.arange(9.0), ("Feed",), np.linspace(4, 6, 9)[:, None], dated=False)
    text = f'[assets.one]\n{SOFT}tags.feed = "T7_feed"\n'
    replay = Replay(engine_of(tmp_path, text), log)
    assert np.isfinite(replay.columns()["one.value"]).all()
    assert replay.log.column("T7_feed").tolist() == log.column("Feed").tolist()
    with pytest.raises(InputError, match="'T7_feed' is not a column of export"):
        Replay(engine_of(tmp_path, f'{text}[assets.two]\n{SOFT}tags.feed = "T8_feed"\n'), log)


def test_a_machine_with_no_tags_is_not_offered_those_of_its_sisters(tmp_path):
    table = '[assets."q_{instance}"]\ninstances = ["T7", "T8", "T9"]\n'
    error = error_of(tmp_path, f'{table}{SOFT}tags.feed = "{{instance}}_feed"\n')
    assert "'T9_feed' is not" in error and "did you mean 'T" not in error
