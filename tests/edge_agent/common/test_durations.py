import pytest

from edge_agent.common.durations import exact_duration, format_duration, parse_duration
from edge_agent.common.errors import InputError
from edge_agent.site.file import load_site

SITE = """
[assets.level]
estimator = "fusion"
period = {period}
process_variance = 1
sensors.a = {{ variance = 1, silent_after = "12h" }}
"""


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("90", 90), ("90s", 90), ("10min", 600), ("1.5 H", 5400), ("14d", 1209600), ("1h30min", 5400)],
)
def test_a_duration_is_read_as_people_write_it(text, seconds):
    assert parse_duration(text) == seconds


@pytest.mark.parametrize("text", ["", "3m", "1,5h", "h", "10min later", "-3d", "1d" * 1000])
def test_text_that_could_mean_something_else_is_refused(text):
    with pytest.raises(ValueError, match="is not a duration; write seconds, or 90s"):
        parse_duration(text)


@pytest.mark.parametrize(
    ("seconds", "text"),
    [(0, "0s"), (0.05, "0.05s"), (90, "90s"), (3600, "1h"), (5400, "90min"), (1.2132e6, "14d")],
)
def test_a_duration_is_shown_in_the_unit_that_suits_it(seconds, text):
    assert format_duration(seconds) == text


@pytest.mark.parametrize("seconds", [0.1, 60, 90, 5400, 1213200, 1213201.5])
def test_a_duration_written_for_a_site_file_reads_back_exactly(seconds):
    assert parse_duration(exact_duration(seconds)) == seconds


def test_keys_in_seconds_take_durations(tmp_path):
    (path := tmp_path / "site.toml").write_text(SITE.format(period='"10min"'))
    level = load_site(path).assets["level"]
    assert (level.period, level.sensor_configs()["a"].silent_after) == (600, 43200)


@pytest.mark.parametrize(
    ("period", "said"),
    [('"10m"', "assets.level.period: '10m' is not a duration"), ("10min", 'period = "10min"')],
)
def test_a_mistyped_duration_is_named_with_its_mend(tmp_path, period, said):
    (path := tmp_path / "site.toml").write_text(SITE.format(period=period))
    with pytest.raises(InputError, match=said):
        load_site(path)
