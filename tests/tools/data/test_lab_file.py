import json

import numpy as np
import pytest

from edge_agent.common.errors import InputError
from edge_agent.common.tidy_log import Log
from edge_agent.site.file import load_site
from edge_agent.site.lab import sampled_at_tag
from tests.support import export
from tests.support.export import stamp, write_table
from tools.cli import main
from tools.data.lab_file import LabFile, with_arrivals, with_results
from tools.data.lab_results import Results
from tools.imports.logs import LogOptions
from tools.imports.sheets import open_parts

PLANT = export.plant()
RESULTS = export.lab_results(PLANT)
GERMAN = "%d.%m.%Y %H:%M"


def read(path, quantity="NOx", reading=None, **times):
    reading, warnings = reading or LogOptions(), []
    times = {"sampled_at": "Sampled", "reported_at": "Reported"} | times
    lab = LabFile(path.name, open_parts(path, reading), reading, **times)
    found = lab.results(quantity, True, [], warnings)
    return list(zip(found.drawn, found.arrived, found.value, strict=True)), warnings


def a_row_for_each_test(path):
    rows = [
        (f"S-{n}", stamp(drawn, GERMAN), test, str(own).replace(".", ","), "ppm", stamp(at, GERMAN))
        for n, (drawn, at, value) in enumerate(RESULTS)
        for test, own in (("CO", 1.5), ("NOx", value))
    ]
    return write_table(path, ("Sample", "Sampled", "Test", "Result", "Unit", "Reported"), rows, ";")


def newest_first_under_a_title(path):
    rows = [(stamp(at), stamp(drawn), value) for drawn, at, value in reversed(RESULTS)]
    write_table(path, ("Reported", "Sampled", "nox"), rows + rows[:1])
    path.write_text("Stack analyses\n\n" + path.read_text())
    return path


@pytest.mark.parametrize(
    "write",
    [lambda path: export.write_lims(path, PLANT), a_row_for_each_test, newest_first_under_a_title],
)
def test_every_form_of_a_labs_table_gives_the_same_results(write, tmp_path):
    assert read(write(tmp_path / "lims.csv")) == (RESULTS, [])


def test_a_retest_takes_the_place_of_the_first_result_and_a_pending_one_is_none(tmp_path):
    rows = [(stamp(drawn), stamp(at), value) for drawn, at, value in RESULTS]
    drawn, at, _ = RESULTS[3]
    rows += [(stamp(drawn), stamp(at + 900), 77.0), (stamp(RESULTS[-1][1]), "", "")]
    found, warnings = read(write_table(tmp_path / "l.csv", ("Sampled", "Reported", "NOx"), rows))
    assert found == [*RESULTS[:3], (drawn, at + 900, 77.0), *RESULTS[4:]]
    assert "1 results give way" in warnings[0]


def test_two_sampling_points_are_refused_until_the_user_chooses_one(tmp_path):
    rows = [
        (stamp(drawn), stamp(at), place, "NOx", value + more)
        for drawn, at, value in RESULTS
        for place, more in (("A", 0), ("B", 5))
    ]
    path = write_table(tmp_path / "l.csv", ("Sampled", "Reported", "Place", "Test", "Result"), rows)
    with pytest.raises(InputError, match="--tag-column Place"):
        read(path)
    assert read(path, "A.NOx", LogOptions(tag_column="Place+Test"))[0] == RESULTS


@pytest.mark.parametrize(
    ("wrong", "said"),
    [
        ({"quantity": "NO2"}, "has no 'NO2'; did you mean 'NOx'"),
        ({"reported_at": "Reportd"}, "did you mean 'Reported'"),
        ({"sampled_at": "Sampld"}, "did you mean 'Sampled'"),
    ],
)
def test_a_wrong_name_is_told_with_the_likeliest_one(wrong, said, tmp_path):
    with pytest.raises(InputError, match=said):
        read(export.write_lims(tmp_path / "lims.csv", PLANT), **wrong)


def test_no_result_is_in_the_log_before_its_report_and_none_of_a_batch_is_lost():
    log = Log("log", np.arange(10.0) * 10, ("a",), np.zeros((10, 1)), False)
    drawn, arrived = np.array([[-5.0, 12, 3, 21, 60], [30, 41, 41, 41, 95]])
    results = with_arrivals(Results(np.arange(5.0), drawn, arrived), "lims", [])
    merged = with_results(log, "x", results, "lims", [])
    rows = np.flatnonzero(~np.isnan(merged.column("x")))
    assert rows.tolist() == [5, 6, 7]
    assert merged.column("x")[rows].tolist() == [2, 1, 3]
    assert merged.column(sampled_at_tag("x"))[rows].tolist() == [3, 12, 21]


def test_a_fit_and_a_backtest_score_a_labs_file_as_they_do_a_log_merged_by_hand(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    export.write_export(tmp_path / "export.csv", PLANT)
    export.write_lims(tmp_path / "lims.csv", PLANT)
    came = {at: (value, stamp(drawn)) for drawn, at, value in RESULTS}
    rows = [
        (stamp(time), load, air, *came.get(time, ("", "")))
        for time, load, air in zip(PLANT["time"], PLANT["load"], PLANT["air"], strict=True)
    ]
    write_table(tmp_path / "merged.csv", ("time", "load", "air", "NOx", "Sampled"), rows)
    lab, scores = "--lab lims.csv --sampled-at Sampled --reported-at Reported", []
    for name, log, fit, backtest in (
        ("apart", "export.csv", lab, lab),
        ("merged", "merged.csv", "--sampled-at Sampled", ""),
    ):
        for line in (
            f"fit soft {log} --inputs load,air --reference NOx {fit} --name nox --out {name}",
            f"backtest {name}/site.toml {log} {backtest} --from 2026-02-26",
        ):
            assert main([*line.split(), "--json", "scores.json"]) == 0
            scores.append(json.loads((tmp_path / "scores.json").read_text())["assets"])
    assert scores[:2] == scores[2:]
    assert scores[1]["nox"]["estimates"]["value"]["count"] > 40
    reference = load_site(tmp_path / "apart/site.toml").assets["nox"].reference
    assert (reference.from_command, reference.sampled_at, reference.delay) == (True, None, 5400)


def test_a_fit_learns_from_results_that_are_reported_while_the_plant_is_at_rest(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    # It runs for 24 rows in 48, and each of the three samples of a run is reported 24 rows later.
    plant = PLANT | {"on": (np.arange(export.ROWS) % 48 < 24).astype(int)}
    export.write_export(tmp_path / "export.csv", plant, ("load", "air", "on"))
    export.write_lims(tmp_path / "lims.csv", plant)
    lab = "--lab lims.csv --reference NOx --sampled-at Sampled --delay 4h"
    fit = "fit soft export.csv --inputs load,air --running on>0.5 --name nox --out nox"
    assert main(f"{fit} {lab} --json scores.json".split()) == 0
    scores = json.loads((tmp_path / "scores.json").read_text())
    assert scores["assets"]["nox"]["estimates"]["value"]["rmse"] < 2  # the results' sd is 7
    assert load_site(tmp_path / "nox").assets["nox"].reference.delay == 4 * 3600
