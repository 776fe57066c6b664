"""One table, written as an export in a random combination of the forms that people have."""

import gzip
import io
import json
import zipfile
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import numpy as np
import openpyxl

NAMES = {
    "utf-8": ("Flow", "Temp °C", "Level"),
    "utf-8-sig": ("FT101.PV", "Δp", "Speed"),
    "utf-16": ("Inlet", "Outlet", "Größe"),
    "cp1252": ("Débit", "Température", "Niveau"),
    "cp1251": ("Давление", "Расход воды", "Уровень"),
    "gb18030": ("出口温度", "循环水流量", "液位"),
    "cp932": ("炉内温度", "ポンプ圧力", "回転数"),
    "cp949": ("입구온도", "압력", "유량"),
}
# Headings, the strftime of each, and the flags that would settle them.
TIMES = [
    (["Timestamp"], ["%Y-%m-%d %H:%M:%S"], {}),
    (["Zeit"], ["%d.%m.%Y %H:%M:%S"], {"date_order": "dmy"}),
    (["Time"], ["%m/%d/%Y %I:%M:%S %p"], {"date_order": "mdy"}),
    (["Stamp"], ["DT#%Y-%m-%d-%H:%M:%S"], {}),
    (["Taken"], ["%d-%b-%y %H:%M:%S"], {}),
    (["Time"], ["%Y%m%d%H%M%S"], {}),
    (["Time"], ["%Y-%m-%d_%H-%M-%S"], {}),
    (["Time"], ["day %j of %Y at %H%M%S"], {"time_format": "day %j of %Y at %H%M%S"}),
    (["Time"], ["%H:%M:%S %d/%b/%Y"], {}),
    (["Date", "Time"], ["%d/%m/%Y", "%H.%M.%S"], {"date_order": "dmy"}),
    (["Date", "Time"], ["%Y/%m/%d", "%H:%M:%S"], {}),
    (["Date", "Time"], ["%Y%m%d", "%H%M%S"], {}),
    (
        ["Year", "Month", "Day", "Hour", "Minute", "Second"],
        ["%Y", "%m", "%d", "%H", "%M", "%S"],
        {},
    ),
]
QUALITIES = [
    ("Good", "Bad"),
    ("192", "24"),
    ("{ok}", "{fault}"),
    ("Gemeten", "Geschat"),
    ("100", "0"),
    ("0", "9"),
]
QUALITY_HEADINGS = {"100": "Confidence", "0": "QC Code"}  # by the word for good

SETTINGS = [[f"Setting {n}  :  {n},5 mm"] for n in range(40)]


@dataclass
class Export:
    name: str
    content: bytes
    time: np.ndarray
    columns: dict  # the values of each tag
    known: dict  # what its user could say, by option


def random_export(rng, rows=None):
    """`rng` is a `random.Random`."""
    encoding, separator = rng.choice(list(NAMES)), rng.choice(",;\t|")
    decimal, rows = rng.choice(".,"), rows or rng.choice((5, 8, 30, 330))
    headings, forms, known = rng.choice(TIMES)
    known = known | {"encoding": encoding, "separator": separator, "decimal": decimal}
    fine, zone = rng.random() < 0.25, rng.choice((None, None, "heading", "column"))
    start = datetime(2024, rng.randint(1, 12), rng.randint(1, 28), rng.randint(0, 23))
    step = timedelta(seconds=0.25 if fine else rng.choice((1, 60, 3600)))
    moments = [start + k * step for k in range(rows)]
    headings = [*headings, *["Millisecond"] * fine, *["Time zone"] * (zone == "column")]
    if zone == "heading" and len(forms) < 3:
        headings[len(forms) - 1] += " (UTC+02:00)"
    offset = 7200 if zone == "column" or (zone and len(forms) < 3) else 0

    def when(moment):
        cells = [moment.strftime(form) for form in forms]
        return cells + [str(moment.microsecond // 1000)] * fine + ["+02:00"] * (zone == "column")

    layout = rng.choice(("wide", "long", "by device", "long by device"))
    devices = ["north", "south"] if "device" in layout else [None]
    quality = rng.choice(QUALITIES)
    graded = "long" in layout and rng.random() < 0.6
    known["good"] = [quality[0]]
    tag_heading, device_heading = (
        rng.choice(("Tag", "Series", "What")),
        rng.choice(("Device", "Wo")),
    )
    header = [*[device_heading] * ("device" in layout)]
    header += (
        [tag_heading, "Value", *[QUALITY_HEADINGS.get(quality[0], "Quality")] * graded]
        if "long" in layout
        else NAMES[encoding]
    )
    columns, series = {}, []
    for device in devices:
        table = [[round(rng.gauss(40 * (n + 1), 3), 2) for n in range(3)] for _ in moments]
        spoiled = [[graded and k == 2 + n for n in range(3)] for k in range(rows)]
        for n, name in enumerate(NAMES[encoding]):
            tag = f"{device}.{name}" if device else name
            columns[tag] = np.where(np.array(spoiled)[:, n], np.nan, np.array(table)[:, n])
        cells = [[f"{value:.2f}".replace(".", decimal) for value in row] for row in table]
        own = [device] * bool(device)
        if "long" not in layout:
            series.append([[*own, *row] for row in cells])
        for n, name in enumerate(NAMES[encoding] if "long" in layout else ()):
            series.append(
                [[*own, name, cells[k][n], *[quality[spoiled[k][n]]] * graded] for k in range(rows)]
            )
    places = [(k, each) for each in series for k in range(rows)]
    if rng.random() < 0.5:
        places.sort(key=lambda place: place[0], reverse=rng.random() < 0.3)
    before = rng.random() < 0.15 and len(forms) < 3  # the start of the range that was exported
    lines = [[*["2024-01-01 00:00:00"] * before, *when(moments[k]), *each[k]] for k, each in places]
    top = rng.choice(
        ([], [["Plant report"], []], [["Model", "XR5"], ["Serial", "1207"], []], SETTINGS)
    )
    known["header_line"] = len(top) + 1
    top = [*top, [*["_start"] * before, *headings, *header]]
    if "long" in layout and rng.random() < 0.2:  # as R and pandas number their rows
        top[-1].insert(0, "")
        lines = [[str(number), *line] for number, line in enumerate(lines, 1)]
    if layout == "wide" and rng.random() < 0.3:
        top.append([*[""] * (before + len(headings)), "kW", "bar", "m3/h"])
    lines = [*top, *lines, *[["End of report"]] * (rng.random() < 0.2)]
    text = rng.choice(("\n", "\r\n")).join(
        separator.join(f'"{cell}"' if separator in cell else cell for cell in line)
        for line in lines
    )
    name, content = _packed(rng.choice(("csv", "csv", "csv.gz", "zip")), text.encode(encoding))
    time = np.array([each.replace(tzinfo=UTC).timestamp() - offset for each in moments])
    return Export(name, content, time, columns, known | {"zone": "UTC"})


def random_reshaped_export(rng):
    """Whole days of a table that is not a CSV with a time in each row, or whose times are odd."""
    step = timedelta(minutes=rng.choice((30, 60)))
    start = datetime(2024, rng.randint(4, 9), rng.randint(10, 12))
    moments = [start + k * step for k in range(rng.randint(4, 5) * (timedelta(days=1) // step))]
    columns = {
        name: [round(rng.gauss(40 * n, 3), 2) for _ in moments]
        for n, name in enumerate(NAMES[rng.choice(list(NAMES))], 1)
    }
    form = rng.choice((_as_json, _as_json, _day_per_row, _sheet_per_tag, _odd_times))
    suffix, content, ahead = form(rng, moments, columns)
    time = np.array([each.replace(tzinfo=UTC).timestamp() - 3600 * ahead for each in moments])
    known = {"swap_dates": True, "zone": "+08:00", "date_order": "dmy"}
    return Export(f"export.{suffix}", content, time, columns, known)


def _as_json(rng, moments, columns):
    in_ms = rng.random() < 0.5
    times = [
        int(each.replace(tzinfo=UTC).timestamp() * 1000) if in_ms else f"{each.isoformat()}Z"
        for each in moments
    ]
    rows = [
        dict(zip(["time", *columns], row, strict=True))
        for row in zip(times, *columns.values(), strict=True)
    ]
    pairs = {name: list(zip(times, values, strict=True)) for name, values in columns.items()}
    packed = [
        {"timestamp": row["time"], "values": [{"id": n, "v": row[n], "q": True} for n in columns]}
        for row in rows
    ]
    document = rng.choice(
        (
            rows,
            packed,
            {"status": "ok", "data": rows, "links": [{"rel": "next", "page": "b"}]},
            {"hourly": {"time": times, **columns}},
            {"columns": ["time", *columns], "values": [list(row.values()) for row in rows]},
            {name: [{"ts": t, "value": str(v)} for t, v in own] for name, own in pairs.items()},
            {name: dict(own) for name, own in pairs.items()},
            [{"name": name, "datapoints": [[v, t] for t, v in own]} for name, own in pairs.items()],
        )
    )
    if isinstance(document, list) and rng.random() < 0.5:
        return "jsonl", "".join(f"{json.dumps(each)}\n" for each in document).encode(), 0
    text = json.dumps(document, indent=rng.choice((None, 2)), ensure_ascii=rng.random() < 0.5)
    return rng.choice(("json", "txt")), text.encode(rng.choice(("utf-8", "utf-8-sig", "utf-16"))), 0


def _day_per_row(rng, moments, columns):
    step = moments[1] - moments[0]
    count = timedelta(days=1) // step
    heading = rng.choice(("{0:%H:%M}", "{0:%H:%M}-{1:%H:%M}", "{0:%H:%M} - {1:%H:%M}", "H{2}"))
    headings = [heading.format(each, each + step, n) for n, each in enumerate(moments[:count], 1)]
    lines = [["Meter", "Date", *headings, "Total"]]
    for name, values in columns.items():
        for k in range(0, len(moments), count):
            day = values[k : k + count]
            lines.append([name, f"{moments[k]:%d/%m/%Y}", *day, round(sum(day), 2)])
    return "csv", _as_text(lines), 0


def _sheet_per_tag(rng, moments, columns):
    headed = rng.random() < 0.5
    sheets = {
        name: [["Timestamp", name if headed else "Value"], *zip(moments, values, strict=True)]
        for name, values in columns.items()
    }
    return "xlsx", workbook(sheets | {"About": [["Exported by"], ["the night shift"]]}), 0


def _odd_times(rng, moments, columns):
    step = moments[1] - moments[0]

    def half_converted(moment):
        swapped = moment.day <= 12 and moment.replace(month=moment.day, day=moment.month)
        return f"{swapped:%Y-%m-%d %H:%M}" if swapped else f"{moment:%m/%d/%Y %I:%M %p}"

    spell, ahead = rng.choice(
        (
            (half_converted, 0),
            (lambda moment: f"{moment:%Y-%m-%d %I:%M}", 0),
            (lambda moment: f"{moment:%Y-%m-%d %H:%M}-{moment + step:%H:%M}", 0),
            (lambda moment: f"{moment:%d-%b-%y %I:%M %p} SGT", 8),
            (lambda moment: f"{moment:%Y-%m-%d %H:%M} CST", 8),
        )
    )
    rows = zip(map(spell, moments), *columns.values(), strict=True)
    return "csv", _as_text([["Time", *columns], *rows]), ahead


def _as_text(lines):
    return "".join(f"{','.join(map(str, line))}\n" for line in lines).encode()


def workbook(sheets):
    """The bytes of an xlsx file, from the rows of each sheet."""
    book = openpyxl.Workbook(write_only=True)
    for name, rows in sheets.items():
        page = book.create_sheet(name)
        for row in rows:
            page.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def _packed(suffix, content):
    if suffix == "zip":
        with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("trend.csv", content)
        content = buffer.getvalue()
    return f"export.{suffix}", gzip.compress(content) if suffix == "csv.gz" else content
