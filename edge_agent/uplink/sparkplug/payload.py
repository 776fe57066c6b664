"""Sparkplug's payloads. The only module that knows protobuf.

The part of the schema that we use is declared here, and not compiled, so that it holds for any
version of the library.
"""

import math
from collections.abc import Iterable
from enum import IntEnum
from typing import Any, NamedTuple

from google.protobuf import descriptor_pb2, descriptor_pool, message, message_factory

REBIRTH = "Node Control/Rebirth"
_GOOD, _BAD = 192, 0
# Each field's number and type; a list is a repeated field.
_SCHEMA: dict[str, dict[str, tuple[int, str | list[str]]]] = {
    "Property": {"type": (1, "uint32"), "int_value": (3, "uint32"), "string_value": (8, "string")},
    "Properties": {"keys": (1, ["string"]), "values": (2, ["Property"])},
    "Metric": {
        "name": (1, "string"), "timestamp": (3, "uint64"), "datatype": (4, "uint32"),
        "is_historical": (5, "bool"), "is_null": (7, "bool"), "properties": (9, "Properties"),
        "long_value": (11, "uint64"), "double_value": (13, "double"),
        "boolean_value": (14, "bool"), "string_value": (15, "string"),
    },
    "Payload": {"timestamp": (1, "uint64"), "metrics": (2, ["Metric"]), "seq": (3, "uint64")},
}  # fmt: skip

Value = float | str | None


class Type(IntEnum):
    INT32, INT64, DOUBLE, BOOLEAN, STRING = 3, 4, 10, 11, 12


_HOLDERS = {
    Type.INT64: ("long_value", int),
    Type.DOUBLE: ("double_value", float),
    Type.BOOLEAN: ("boolean_value", bool),
    Type.STRING: ("string_value", str),
}


class Metric(NamedTuple):
    name: str
    type: Type
    unit: str = ""
    description: str = ""
    graded: bool = True  # whether it carries a quality


Sample = tuple[Metric, float, Value]  # with its time, in Unix seconds


def _payload_class() -> Any:
    field = descriptor_pb2.FieldDescriptorProto
    file = descriptor_pb2.FileDescriptorProto(name="sparkplug_b.proto")
    for name, fields in _SCHEMA.items():
        own = file.message_type.add(name=name).field
        for key, (number, listed) in fields.items():
            kind, repeated = (listed[0], True) if isinstance(listed, list) else (listed, False)
            each = own.add(name=key, number=number)
            each.label = field.LABEL_REPEATED if repeated else field.LABEL_OPTIONAL
            if kind in _SCHEMA:
                each.type, each.type_name = field.TYPE_MESSAGE, f".{kind}"
            else:
                each.type = field.Type.Value(f"TYPE_{kind}".upper())
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Payload"))


_Payload = _payload_class()


def value_of(cell: float | str) -> Value:
    return cell if isinstance(cell, str) or math.isfinite(cell) else None


def encode(
    time: float,
    seq: int | None,
    samples: Iterable[Sample],
    *,
    birth: bool = False,
    historical: bool = False,
) -> bytes:
    """Data carry their name and type too, as some hosts make nothing of them otherwise."""
    payload = _Payload(timestamp=_milliseconds(time), seq=seq)
    for metric, when, value in samples:
        each = payload.metrics.add(
            name=metric.name,
            timestamp=_milliseconds(when),
            datatype=int(metric.type),
            is_historical=historical or None,
            is_null=value is None or None,
        )
        if value is not None:
            holder, kind = _HOLDERS[metric.type]
            setattr(each, holder, kind(value))
        properties = each.properties
        if metric.graded:
            properties.keys.append("Quality")
            properties.values.add(type=int(Type.INT32), int_value=_BAD if value is None else _GOOD)
        for key, text in (("engUnit", metric.unit), ("documentation", metric.description)):
            if birth and text:
                properties.keys.append(key)
                properties.values.add(type=int(Type.STRING), string_value=text)
    return bytes(payload.SerializeToString())


def asks_for_rebirth(command: bytes) -> bool:
    try:
        metrics = _Payload.FromString(command).metrics
    except (message.DecodeError, UnicodeDecodeError):
        return False
    return any(metric.name == REBIRTH and metric.boolean_value for metric in metrics)


def _milliseconds(time: float) -> int:
    return min(max(0, round(1000 * time)), 2**63)
