"""A guess that would lose most values, or make time run oddly, is mended or put to the user."""

from datetime import datetime, timedelta

import numpy as np
import pytest

from edge_agent.common.errors import InputError
from tests.support.exports import workbook
from tests.support.logs import T0, N, same
from tools.imports.logs import LogOptions, read_logs

MIDNIGHT = T0 - 14.5 * 3600  # of 15 March 2024
HOUR, DAY = 3600, 86400


def table(header, rows):
    return "\n".join([header, *rows]) + "\n"


@pytest.mark.parametrize("count", [5, 150, 250])
def test_a_column_of_row_numbers_is_no_quality(read, count):
    log = read(table(",Tag,Time,Value", (f"{k + 1},a,{k},{k}.5" for k in range(count))))
    assert same(log, range(count), a=np.arange(count) + 0.5)


def test_a_guess_at_good_that_would_lose_most_values_stops_and_asks(read):
    states = ["Normal", "High", "High", "Low", "High"]
    export = table("Time,Tag,Value,Status", (f"{k},a,{k},{x}" for k, x in enumerate(states)))
    with pytest.raises(InputError, match=r"4 of 5 values are lost.*--good"):
        read(export)
    assert same(read(export, quality_column="none"), range(5), a=range(5))


@pytest.mark.parametrize("made", [[1, 1, 2, 0, 1], [100, 100, 100, 198, 205]])
def test_a_count_of_good_parts_is_a_tag_and_no_quality(read, made):
    log = read(table("time,Speed,Good", (f"{k},{k}.5,{count}" for k, count in enumerate(made))))
    assert same(log, range(5), Speed=np.arange(5) + 0.5, Good=made)


def test_values_that_are_plainly_bad_may_be_most_of_them(read):
    export = table("Time,Tag,Value,Quality", ["0,a,1,192", "1,a,2,24", "2,a,3,0", "3,a,4,24"])
    assert same(read(export), range(4), a=[1, N, N, N])


def test_a_remark_on_the_first_value_does_not_spoil_all_the_others(read):
    assert same(read("time,a\n0,1 est\n1,2\n2,3\n3,4\n"), range(4), a=[N, 2, 3, 4])


def test_a_confidence_is_a_quality_only_if_it_is_mostly_full(read):
    assert same(read("time,a,Confidence\n0,1,100\n1,2,0\n2,3,100\n"), range(3), a=[1, N, 3])
    assert "Confidence" in read("time,a,Confidence\n0,1,87\n1,2,100\n2,3,93\n").tags


@pytest.mark.parametrize("header", ["Time,Tag,Value,Merker", "Time,Site,a,Merker"])
def test_an_unread_column_that_changes_with_odd_values_is_pointed_out(read, header):
    rows = [f"{k},a,{20 + k / 10 if k != 6 else 3.5},{'xy'[k == 6]}" for k in range(12)]
    read(table(header, rows))
    assert "1 values are far from their neighbours" in read.notes
    assert "--quality-column Merker --good x" in read.notes
    log = read(table(header, rows), quality_column="Merker", good=["x"])
    assert np.flatnonzero(np.isnan(log.column("a"))).tolist() == [6]
    read(table(header, rows).replace("3.5", "20.6"))
    assert "neighbours" not in read.notes


def test_a_chosen_period_passes_over_no_lab_result(read):
    times = [0, 200, 1200, 2200, 2450, 3450, 4450]
    rows = (f"{t + 15 * n},{tag},{k}" for k, t in enumerate(times) for n, tag in enumerate("ab"))
    log = read(table("Time,Tag,Value", rows))
    for tag in "ab":
        assert log.column(tag)[~np.isnan(log.column(tag))].tolist() == list(range(7))


def test_dates_that_a_spreadsheet_has_half_swapped_are_named_and_can_be_swapped_back(read):
    export = table("Date,a", ["2024-11-03,1", "2024-12-03,2", "03/13/2024,3", "03/14/2024,4"])
    with pytest.raises(InputError, match=r"from 2024-12-03 to 2024-03-13.*--swap-dates"):
        read(export)
    assert same(read(export, swap_dates=True), MIDNIGHT + DAY * np.arange(-4, 0), a=[1, 2, 3, 4])
    assert read(export, swap_dates=False).column("a").tolist() == [3, 4, 1, 2]


def test_a_worksheet_whose_every_date_was_swapped_is_noticed(tmp_path):
    rows = [(datetime(2024, day, 3, hour), 1.5) for day in (5, 6, 7) for hour in (0, 6, 12, 18)]
    (path := tmp_path / "log.xlsx").write_bytes(workbook({"Sheet1": [("Time", "a"), *rows]}))
    with pytest.raises(InputError, match="--swap-dates"):
        read_logs([path], LogOptions())


def test_monthly_dates_are_not_taken_for_swapped_ones(read):
    log = read(table("Date,a", (f"2024-{month:02}-01,{month}" for month in range(1, 13))))
    assert log.time[-1] - log.time[0] == 335 * DAY


@pytest.mark.parametrize(
    "cells",
    [
        ["04:00-05:00", "05:00-06:00", "06:00-07:00"],
        ["04:00-04:59", "05:00-05:59", "06:00-06:59"],
        ["04:00:00-04:59:59", "05:00:00-05:59:59", "06:00:00-06:59:59"],
        ["04:00\u201305:00", "05:00\u201306:00", "06:00\u201307:00"],
    ],
)
def test_an_interval_counts_from_its_start_and_is_no_zone(read, cells):
    log = read(table("Date,Period,a", (f"2024-03-15,{cell},1" for cell in cells)))
    assert same(log, MIDNIGHT + HOUR * np.arange(4, 7), a=[1, 1, 1])


def test_a_zone_behind_utc_is_no_interval(read):
    log = read("time,a\n2024-03-10 01:00-05:00,1\n2024-03-10 03:00-04:00,2\n")
    assert log.time.tolist() == [MIDNIGHT - 5 * DAY + hour * HOUR for hour in (6, 7)]


@pytest.mark.parametrize(
    "export", ["Time,a\n2024-03-15 22:30 SGT,1\n", "Time (ACST),a\n2024-03-16 00:00,1\n"]
)
def test_letters_that_name_one_zone_are_used(read, export):
    assert read(export).time.tolist() == [T0]


@pytest.mark.parametrize(
    "export", ["Time,a\n2024-03-15 20:00 IST,1\n", "Time (IST),a\n2024-03-15 20:00,1\n"]
)
def test_letters_that_name_several_zones_are_asked_about(read, export):
    with pytest.raises(InputError, match=r"IST.*--zone"):
        read(export)
    assert read(export, zone="Asia/Kolkata").time.tolist() == [T0]


def dial(hours, form="%Y-%m-%d %I:%M"):
    start = datetime(2024, 3, 15)
    return [f"{start + timedelta(hours=hour):{form}},{hour}" for hour in hours]


@pytest.mark.parametrize("hours", [range(24), range(8, 18), range(15, 55), range(47, -1, -1)])
def test_a_clock_that_has_lost_its_am_and_pm_is_read_by_the_order_of_the_rows(read, hours):
    log = read(table("Time,a", dial(hours)))
    assert same(log, MIDNIGHT + HOUR * np.sort(hours), a=sorted(hours))
    assert "12-hour clock" in read.notes


def test_a_twelve_hour_clock_with_no_date_counts_on(read):
    log = read(table("Time,a", dial(range(9, 30), "%I:%M:%S")))
    assert same(log, HOUR * np.arange(9, 30), a=range(9, 30))


def test_few_samples_on_a_twelve_hour_clock_are_asked_about(read):
    hours = [day * 24 + hour for day in range(2) for hour in (7, 11, 15, 19)]
    with pytest.raises(InputError, match=r"AM and PM.*--twelve-hour"):
        read(table("Time,a", dial(hours)))
    log = read(table("Time,a", dial(hours)), twelve_hour=True)
    assert same(log, MIDNIGHT + HOUR * np.array(hours), a=hours)


def test_a_morning_that_is_merely_out_of_order_is_sorted(read):
    minutes = [3, 4, 5, 6, 0, 1, 2]
    log = read(table("Time,a", (f"2024-03-15 08:0{k},{k}" for k in minutes)))
    assert same(log, MIDNIGHT + 8 * HOUR + 60 * np.arange(7), a=range(7))


@pytest.mark.parametrize(
    "stamp", ["14:30:00 15/Mar/2024", "2:30 PM 3/15/2024", "14:30, 15.03.2024"]
)
def test_a_time_may_come_before_its_date(read, stamp):
    assert read(f"time;a\n{stamp};1\n").time.tolist() == [T0]


@pytest.mark.parametrize("setting", ["Offset {k} :   {k},5 mm", "Offset {k}\t{k},5"])
def test_a_long_block_of_settings_does_not_outvote_a_short_table(read, setting):
    settings = "".join(setting.format(k=k) + "\n" for k in range(30))
    rows = (f"R\t15.03.2024 14:30:0{k}\t{k},5\t7" for k in range(4))
    log = read(settings + table("Kind\tTime\ta\tb", rows))
    assert same(log, T0 + np.arange(4), a=np.arange(4) + 0.5, b=[7] * 4)


def test_a_date_given_beside_a_log_takes_its_order_from_the_log_or_is_refused(read):
    iso, american = read("time,a\n2024-03-15,1\n"), read("time,a\n3/15/2024,1\n")
    with pytest.raises(ValueError, match="either date"):
        iso.read_time("3/2/2024")
    assert iso.read_time("15/3/2024") == iso.read_time("3/15/2024") == MIDNIGHT
    assert american.read_time("3/2/2024") == MIDNIGHT - 13 * DAY
    assert (
        read("time,a\n2024-03-15,1\n", date_order="mdy").read_time("3/2/2024")
        == MIDNIGHT - 13 * DAY
    )
