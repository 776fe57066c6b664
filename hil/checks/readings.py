"""The check that every run gets: the readings that the agent reports are those that were served.

An estimate can look fine while one sensor is misread, since the others outvote it.
"""

import math
from collections import Counter
from typing import get_args

import msgspec
import numpy as np

from edge_agent.field.modbus.codec import Codec
from edge_agent.site.devices import Order, Tag
from hil.checks.base import verdict
from hil.evidence import Evidence
from hil.record import CheckRecord
from hil.wiring import Wiring, as_modbus, register_of, resolution
from simulators.registers import Register

_LAYOUT = ("table", "address", "type", "order", "scale", "offset", "bit", "byte")


def check_readings(evidence: Evidence, wiring: Wiring) -> CheckRecord:
    name, limit = "readings match the registers", "0 wrong"
    registers = {
        register.signal: register for device in wiring.registers.values() for register in device
    }
    slowest = max(device.period + device.timeout for device in evidence.site.devices.values())
    compared, wrong, notes = Counter[str](), 0, {}
    quality: dict[str, str | None] = {}
    for summary in evidence.summaries:
        since = summary.time - evidence.summary_interval(summary.asset) - 2 * slowest
        ahead = 0.0 if evidence.lockstep else slowest  # a poll ends some time after its tick
        first, last = np.searchsorted(evidence.time, [since, summary.time + ahead + 1e-4])
        for tag, sensor in summary.sensors.items():
            if (signal := wiring.signal_of.get(tag)) is None:
                continue
            quality[tag] = sensor.quality
            if (reading := sensor.reading) is None:
                continue
            compared[tag] += 1
            held = evidence.served[signal][max(0, first - 1) : last]
            register = registers.get(signal) or register_of(signal, evidence.site.tags[tag])
            if not (np.abs(held - reading) <= resolution(register, reading)).any():
                wrong += 1
                if tag not in notes:
                    values = held[~np.isnan(held)].tolist()[::-1]
                    cause = _cause(reading, values, register, as_modbus(evidence.site.tags[tag]))
                    notes[tag] = f"{tag} at {summary.time:g} s: {cause}"
    for tag, last_quality in quality.items():
        signal = wiring.signal_of[tag]
        if not compared[tag] and len(np.unique(evidence.served[signal], equal_nan=True)) > 2:
            wrong += 1
            differs = _differences(registers.get(signal), as_modbus(evidence.site.tags[tag]))
            notes[tag] = f"{tag} was served but never read (quality: {last_quality}). {differs}"
    if not (total := compared.total()) and not wrong:
        return verdict(name, False, limit, "no data")
    measured = f"{wrong} wrong of {max(total, wrong)}"
    return verdict(name, not wrong, limit, measured, wrong, " ".join(notes.values()).strip())


def _cause(reading: float, held: list[float], served: Register, tag: Tag) -> str:
    if not held:
        return f"the agent read {reading:.6g} while the PLC had no value; see the tag's missing."
    said = f"the agent read {reading:.6g} where the PLC held {held[0]:.6g}."
    for value in held:
        words = served.encode(value)
        if abs(served.decode(words) - reading) <= resolution(served, reading):
            return f"{said} A {served.type} with a scale of {served.scale:g} cannot hold that."
        orders = [
            order
            for order in (get_args(Order) if len(words) == tag.width else ())
            if Codec(msgspec.structs.replace(tag, order=order)).decode(words) == reading
        ]
        if orders and served.order not in orders:
            return (
                f"{said} The word order is wrong: that is these registers read as {orders[0]}. "
                f'Set order = "{served.order}".'
            )
    if differs := _differences(served, tag):
        return f"{said} {differs}"
    if held[0] and math.isfinite(ratio := reading / held[0]):
        return f"{said} That is {ratio:.3g} times as much; check the tag's scale and address."
    return said


def _differences(served: Register | None, tag: Tag) -> str:
    if served is None:
        return "The PLC has no register for it."
    own = register_of(served.signal, tag)
    differing = [
        f"{key} = {getattr(own, key)!r} where the PLC has {getattr(served, key)!r}"
        for key in _LAYOUT
        if getattr(own, key) != getattr(served, key)
    ]
    return f"The site file has {', and '.join(differing)}." if differing else ""
