"""Files that go with a log, as a spreadsheet saves them and as people type them."""

from datetime import UTC, datetime

import pytest

from edge_agent.common.errors import InputError
from tools.data.lab_file import LabFile
from tools.data.loading import read_log
from tools.evaluate.events import read_events
from tools.imports.logs import LogOptions
from tools.imports.sheets import open_parts

NOON = datetime(2024, 3, 14, 12, tzinfo=UTC).timestamp()  # day 45365.5 of a spreadsheet


@pytest.fixture
def start_of(tmp_path):
    (tmp_path / "log.csv").write_text("time,a\n2024-03-14 08:00,1\n2024-03-14 09:00,2\n")
    log, _ = read_log([tmp_path / "log.csv"], LogOptions())

    def start_of(text):
        (tmp_path / "events.csv").write_text(f"start,name\n{text},trip\n")
        return read_events(tmp_path / "events.csv", log, [])[0].start

    return start_of


def test_a_number_beside_dates_is_a_spreadsheets_day_or_counts_from_1970_or_is_refused(start_of):
    assert [start_of(text) for text in ("45365.5", f"{NOON:.0f}", f"{NOON:.0f}000")] == [NOON] * 3
    with pytest.raises(InputError, match="line 2, column 'start': '3600' is not a time"):
        start_of("3600")


def test_a_labs_results_are_found_however_the_name_is_typed_and_the_reports_are_dated(tmp_path):
    names = ("Brix", "pH", "Brix.", "\uff22\uff52\uff49\uff58", "BRIX")
    rows = (f"2024-03-{14 + n} 09:00,{45365.5 + n},{name},{n}.5" for n, name in enumerate(names))
    (path := tmp_path / "lab.csv").write_text("\n".join(["DRAWN,Reported,Test,Result", *rows]))
    lab = LabFile("lab", open_parts(path, LogOptions()), LogOptions(), "Drawn", "Reported")
    results = lab.results("Brix", True, [], [])
    assert results.value.tolist() == [0.5, 2.5, 3.5, 4.5]
    assert (results.arrived - results.drawn).tolist() == [3 * 3600] * 4
