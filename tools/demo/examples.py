"""The tutorials' files, written as a historian, a lab and a vendor would write them."""

from datetime import datetime, timedelta

import numpy as np

from simulators import tutorial_plants as plants

_SEED, _FIRST_DAY = 1, datetime(2026, 5, 4)  # a Monday
_HISTORIAN = {
    "feed": "Feed_Rate",
    "gas": "Gas_Temp",
    "outlet": "Outlet_Temp",
    "humidity": "Exhaust_Humidity",
    "current": "Fan_Current",
    "ambient": "Ambient",
}
_REGISTERS = """\
Register,Name,Type,Multiplier,Unit
40001,Feed_Rate,FLOAT,1,t/h
40003,Gas_Temp,FLOAT,1,degC
40005,Outlet_Temp,FLOAT,1,degC
40007,Exh_Humidity,FLOAT,1,%
40009,Fan_Current,FLOAT,1,A
30001,Ambient,INT,0.01,degC
"""
_LAB_HOURS, _LAB_SD, _GLITCHES = 4, 0.06, 0.001


def example_files() -> dict[str, str]:
    rng, dryer = np.random.default_rng(_SEED), plants.dryer(_SEED)
    times = _times(len(dryer["feed"]), plants.DRYER_PERIOD_S)
    heading, lines = ";".join(["Time", *_HISTORIAN.values()]), []
    for row, time in enumerate(times):
        cells = [f"{dryer[tag][row]:.2f}".replace(".", ",") for tag in _HISTORIAN]
        if rng.random() < _GLITCHES:
            cells[rng.integers(len(cells))] = "I/O Timeout"
        lines.append(";".join([f"{time:%d.%m.%Y %H:%M}", *cells]))
    june = times.index(_day(plants.COARSER_DAY))
    failed, mended = (_day(plants.FAN_FAILS_DAY + days) for days in (0, 0.5))
    return {
        "may.csv": _text(heading, lines[:june]),
        "june.csv": _text(heading, lines[june:]),
        "lims.csv": _lab_file(dryer, times, rng),
        "failures.csv": _text("start,end,name,asset", [f"{failed},{mended},fan bearing,dryer"]),
        "registers.csv": _REGISTERS,
        "pumps.csv": _pumps_file(),
    }


def _lab_file(dryer: plants.History, times: list[datetime], rng: np.random.Generator) -> str:
    every = _LAB_HOURS * 3600 // plants.DRYER_PERIOD_S
    lines: list[str] = []
    for row in range(every // 2, len(times), every):
        if dryer["feed"][row] > 0:
            reported = times[row] + timedelta(minutes=int(rng.integers(45, 120)))
            value = dryer["moisture"][row] + _LAB_SD * rng.normal()
            lines.append(f"S{len(lines) + 1:04},{times[row]},{reported},{value:.2f}")
    return _text("Sample,Sampled,Reported,Moisture", lines)


def _pumps_file() -> str:
    history = plants.pumps(_SEED)
    rows = np.column_stack(list(history.values()))
    lines = [
        ",".join([str(time), *(f"{value:.2f}" for value in row)])
        for time, row in zip(_times(len(rows), plants.PUMP_PERIOD_S), rows, strict=True)
    ]
    return _text(",".join(["time", *history]), lines)


def _day(number: float) -> datetime:
    return _FIRST_DAY + timedelta(days=number)


def _times(count: int, period_s: int) -> list[datetime]:
    return [_FIRST_DAY + timedelta(seconds=period_s * row) for row in range(count)]


def _text(heading: str, lines: list[str]) -> str:
    return "\n".join([heading, *lines, ""])
