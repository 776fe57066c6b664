"""`import plantwatch` gives the numbers of the commands, on pandas and on polars."""

import json
import re
import shutil
import subprocess
import sys
import warnings
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

import plantwatch as pw
from tests.support import export, surface
from tools.api.fits import FitKeywords
from tools.cli import main

ROOT = Path(__file__).parents[2]
PLANT = export.plant()
LATER = 360
EXAMPLE = re.search(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.S)[1]


def merged_frame():
    """The lab's results stand in the rows at which they came."""
    index = pd.to_datetime(PLANT["time"], unit="s").rename("time")
    frame = pd.DataFrame({"a": PLANT["load"], "b": PLANT["air"]}, index=index)
    drawn, came, values = np.transpose(export.lab_results(PLANT))
    lab = pd.DataFrame(
        {"lab": values, "drawn": pd.to_datetime(drawn, unit="s")}, pd.to_datetime(came, unit="s")
    )
    return frame.join(lab)


def as_polars(frame):
    frame = frame.reset_index()
    return pl.DataFrame({name: frame[name].to_numpy() for name in frame}, nan_to_null=True)


@pytest.fixture(scope="module")
def by_commands(tmp_path_factory):
    folder, frame = tmp_path_factory.mktemp("commands"), merged_frame()
    frame[:LATER].to_csv(folder / "early.csv")
    frame[LATER:].to_csv(folder / "later.csv")
    (folder / "events.csv").write_text(f"start,name\n{frame.index[400]},seal\n")
    for line in (
        "fit soft early.csv --inputs a,b --reference lab --sampled-at drawn --name feed "
        "--out soft --json fit.json",
        "replay soft/site.toml later.csv --out estimates.csv",
        "backtest soft/site.toml later.csv --events events.csv --against soft/site.toml "
        "--json backtest.json",
    ):
        with pytest.MonkeyPatch.context() as patch:
            patch.chdir(folder)
            assert main(line.split()) == 0
    return folder


@pytest.mark.filterwarnings("ignore::plantwatch.PlantwatchWarning")
@pytest.mark.parametrize("kind", [lambda frame: frame, as_polars], ids=["pandas", "polars"])
def test_the_manuals_example_gives_the_numbers_of_the_commands(
    kind, by_commands, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    whole = merged_frame()
    events = kind(pd.DataFrame({"name": ["seal"]}, whole.index[400:401].rename("start")))
    events = events.reset_index() if isinstance(events, pd.DataFrame) else events
    given = {"frame": kind(whole[:LATER]), "later": kind(whole[LATER:]), "events": events}
    capsys.readouterr()
    exec(EXAMPLE, given)
    said = capsys.readouterr()
    assert (said.out, said.err) == (f"{given['fit'].verdict}\n", "")
    assert said.out.startswith("Verdict on ")
    assert given["fit"].scores == json.loads((by_commands / "fit.json").read_text())
    assert given["result"].scores == json.loads((by_commands / "backtest.json").read_text())
    assert Path("soft/model.json").read_bytes() == (by_commands / "soft/model.json").read_bytes()
    expected = pd.read_csv(by_commands / "estimates.csv")
    estimates = given["estimates"]
    assert type(estimates) is type(given["later"])
    assert {*estimates.columns} | {"time"} == {*expected.columns}
    np.testing.assert_allclose(estimates["feed.value"].to_numpy(), expected["feed.value"], 1e-12)


@pytest.mark.filterwarnings("ignore::plantwatch.PlantwatchWarning")
def test_estimates_come_back_on_the_frames_own_index_however_that_is_ordered(by_commands):
    site, later = pw.load(by_commands / "soft"), merged_frame()[LATER:]
    plain = site.replay(later)["feed.value"]
    assert plain.index.equals(later.index)
    zoned = later.tz_localize("UTC").tz_convert("Asia/Kolkata")
    zoned["drawn"] = zoned["drawn"].dt.tz_localize("UTC")
    shuffled = pd.concat([zoned.sample(frac=1, random_state=0), zoned[5:6]])
    found = site.replay(shuffled)["feed.value"]
    assert found.index.equals(shuffled.index)
    np.testing.assert_array_equal(found[:-1].sort_index(), plain)
    as_text = pd.read_csv(by_commands / "later.csv").set_axis(range(7, 7 + len(later)))
    found = site.replay(as_text, to=later.index[50])
    assert found.index.equals(as_text.index[:51]) and found["time"].equals(as_text["time"][:51])
    np.testing.assert_array_equal(found["feed.value"], plain[:51])


def test_a_labs_own_frame_serves_and_warnings_name_the_callers_line(by_commands, tmp_path):
    whole = merged_frame()
    lims = whole.dropna().reset_index()[["drawn", "time", "lab"]].rename(columns={"time": "told"})
    site = pw.load(by_commands / "soft/site.toml")
    with pytest.warns(pw.PlantwatchWarning, match="run but not scored") as caught:
        merged = site.backtest(whole)
        apart = site.backtest(whole[["a", "b"]], lab=lims, sampled_at="drawn", reported_at="told")
    assert apart.scores == merged.scores
    assert {warning.filename for warning in caught} == {__file__}


def test_read_log_gives_either_kind_of_frame_with_the_times_as_times(by_commands):
    expected = merged_frame()[LATER:]
    with warnings.catch_warnings(action="error"):
        frame = pw.read_log(by_commands / "later.csv")
        polars = pw.read_log(frame, frame="polars", period=timedelta(minutes=10))
    assert frame.index.equals(expected.index.tz_localize("UTC"))
    assert frame["drawn"].dropna().iloc[0] == expected["drawn"].dropna().iloc[0].tz_localize("UTC")
    np.testing.assert_array_equal(polars["a"], expected["a"])
    long = frame[["a", "b"]].rename_axis(columns="tag").stack().to_frame("value")
    np.testing.assert_array_equal(pw.read_log(long)["b"], expected["b"])
    with pytest.warns(pw.PlantwatchWarning, match="is suggested"):
        assert pw.inspect(frame, reference="lab").tags["a"]["kind"] == "signal"


@pytest.mark.parametrize(
    ("log", "keywords", "said"),
    [
        (None, {"sampled": "drawn"}, "no keyword 'sampled'; did you mean 'sampled_at'"),
        (None, {"inputs": ["a", "c"]}, "has no column 'c'"),
        (None, {"settle": "soon"}, "settle: 'soon' is not a duration"),
        (None, {"range": (5, 1)}, "range: needs LOW..HIGH"),
        (None, {"against": 3}, "against: needs a path"),
        (None, {"reported_at": "x"}, "reported_at needs lab"),
        ("absent.csv", {}, "absent.csv"),
        (np.zeros((9, 3)), {}, "and not ndarray"),
        (pd.DataFrame(), {}, "is empty"),
        (merged_frame().reset_index(drop=True)[["a", "b", "lab"]], {}, "period"),
    ],
)
def test_bad_input_raises_an_input_error_that_says_what_is_wrong(log, keywords, said):
    keywords = {"inputs": "a,b", "reference": "lab", "name": "feed"} | keywords
    with pytest.raises(pw.InputError, match=re.escape(said)):
        pw.fit_soft(merged_frame() if log is None else log, **keywords)


def test_a_fault_that_is_no_named_log_is_an_input_error():
    with pytest.raises(pw.InputError, match="fault: needs a log for each"):
        pw.fit_diagnosis(merged_frame(), name="feed", fault=5)


def test_every_flag_of_a_fit_is_a_keyword():
    signatures, lacking = surface.names(), []
    for flag in surface.flags():
        if found := re.fullmatch(r"plantwatch fit (\w+) --(?!no-|help)(.*)", flag):
            own = [name for name, _, _ in signatures[f"plantwatch.fit_{found[1]}"]]
            keyword = found[2].replace("-", "_").replace("from", "from_")
            lacking += [] if keyword in (*own, *FitKeywords.__annotations__) else [flag]
    assert not lacking


def python(code, folder, packages):
    paths = f"import sys; sys.path.insert(1, {str(packages)!r})\n"
    return subprocess.run(
        [sys.executable, "-c", paths + code], cwd=folder, capture_output=True, text=True
    )


def test_a_users_own_module_called_tools_is_named_as_hiding_ours(tmp_path):
    (tmp_path / "tools.py").write_text("")
    said = python("import plantwatch", tmp_path, ROOT).stderr
    assert "tools.py hides plantwatch's own package" in said


FROM_A_WHEEL = """
import json, pandas as pd
frame, later = (pd.read_csv(f"{name}.csv") for name in ("early", "later"))
events, extra = "events.csv", ("scipy", "polars", "matplotlib", "jinja2", "tomli_w", "tomlkit")
sys.modules |= dict.fromkeys(extra)
import plantwatch as pw
assert "unpacked" in pw.__file__ and pw.load("soft").replay(later)["feed.value"].notna().any()
try:
    pw.fit_fusion(frame, sensors="a", name="x")
except pw.MissingExtra as error:
    print(error)
for name in extra:
    del sys.modules[name]
"""


def test_a_wheel_replays_in_a_plain_install_and_runs_the_example_with_the_extra(
    by_commands, tmp_path
):
    """It needs a package index, for the build."""
    pip = [sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", tmp_path]
    subprocess.run([*pip, ROOT], check=True)
    shutil.unpack_archive(next(tmp_path.glob("*.whl")), unpacked := tmp_path / "unpacked", "zip")
    assert (unpacked / "plantwatch/py.typed").exists() and not (unpacked / "recipes").exists()
    folder = shutil.copytree(by_commands, tmp_path / "outside")
    done = python(f"{FROM_A_WHEEL}{EXAMPLE}print(json.dumps(result.scores))", folder, unpacked)
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith("fit_fusion needs the lab extra")
    scores = json.loads(done.stdout.splitlines()[-1])["assets"]["feed"]["estimates"]["value"]
    expected = json.loads((by_commands / "backtest.json").read_text())["assets"]["feed"]
    assert scores == pytest.approx(expected["estimates"]["value"])
