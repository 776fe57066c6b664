"""Reads and writes the JSON file in which a fit leaves its model."""

import dataclasses
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import msgspec
import numpy as np

from edge_agent.common.text import marked_encoding
from firmware_py.core.arrays import Floats, Integers

Keys = dict[str, msgspec.Raw]
MOST_BYTES = 8 * 2**20
_File = TypeVar("_File", bound=msgspec.Struct)
_Model = TypeVar("_Model")
_shared: ContextVar[dict[Hashable, Any] | None] = ContextVar("shared models", default=None)


class _Versioned(msgspec.Struct):
    version: int


if TYPE_CHECKING:
    _ConcretePath = Path
else:  # before Python 3.12, only the class for this system can be subclassed
    _ConcretePath = type(Path())


class ModelFolder(_ConcretePath):
    """A folder of models, some of whose files are in memory, as those of a fit are at first."""

    held: Mapping[str, bytes] = {}

    @classmethod
    def holding(cls, files: Mapping[str, bytes], folder: Path) -> "ModelFolder":
        made = cls(folder)
        made.held = files
        return made


def read_model_file(folder: Path, name: str) -> bytes:
    """Raises ValueError."""
    if isinstance(folder, ModelFolder) and name in folder.held:
        return _within_limit(folder.held[name])
    try:
        with (folder / name).open("rb") as file:
            data = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise ValueError(f"model_file '{name}' cannot be read: {error.strerror}") from None
    return _within_limit(data)


def _within_limit(data: bytes) -> bytes:
    if len(data) > MOST_BYTES:
        raise ValueError(f"model_file is over the limit of {MOST_BYTES >> 20} MiB")
    return data


def decode_model(data: bytes, kind: type[_File], newest: int, family: str) -> _File:
    """Raises ValueError."""
    if not _is_utf8(data):
        raise ValueError("it is not UTF-8; save it as UTF-8")
    data = data.removeprefix(b"\xef\xbb\xbf")
    try:
        if (version := msgspec.json.decode(data, type=_Versioned).version) > newest:
            raise ValueError(f"it is format version {version}, from a later release; upgrade")
        return msgspec.json.decode(data, type=kind)
    except (msgspec.MsgspecError, RecursionError) as error:
        raise ValueError(f"it is not a {family} model: {error}") from None


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return marked_encoding(data) in (None, "utf-8-sig")


def encode_model(file: msgspec.Struct) -> bytes:
    return msgspec.json.encode(file) + b"\n"


def to_keys(model: Any) -> Keys:
    """Of a dataclass of names and arrays."""
    encode = msgspec.json.Encoder(enc_hook=lambda array: array.tolist()).encode
    return {name: msgspec.Raw(encode(own)) for name, own in dataclasses.asdict(model).items()}


def from_keys(kind: type[_Model], keys: Keys | None, **given: Any) -> _Model:
    """Undo `to_keys`, but for the fields that are `given`. Raises ValueError."""
    fields = dict(given)
    for declared in dataclasses.fields(kind):  # type: ignore[arg-type]
        if declared.name in given:
            continue
        try:
            own = (keys or {})[declared.name]
            if declared.type in (Floats, Integers, Floats | None) and bytes(own) != b"null":
                # A row at a time: as Python floats, a whole model would cost the agent 2 MiB.
                rows = msgspec.json.decode(own, type=list[msgspec.Raw])
                dtype = int if declared.type is Integers else float
                fields[declared.name] = np.array(
                    [np.array(msgspec.json.decode(r), dtype) for r in rows]
                )
            else:
                wanted = None if declared.type == Floats | None else declared.type
                fields[declared.name] = msgspec.json.decode(own, type=wanted)
        except (msgspec.MsgspecError, TypeError, ValueError, KeyError, OverflowError):
            raise ValueError(f"its '{declared.name}' is missing or of the wrong kind") from None
    return kind(**fields)


@contextmanager
def sharing_models() -> Iterator[None]:
    """The assets that are built inside it share each model's arrays, which none writes to."""
    token = _shared.set({})
    try:
        yield
    finally:
        _shared.reset(token)


def once(parse: Callable[..., _Model], *arguments: Hashable) -> _Model:
    """Inside `sharing_models`, the same arguments give the same object."""
    if (known := _shared.get()) is None:
        return parse(*arguments)
    if (key := (parse, *arguments)) not in known:
        known[key] = parse(*arguments)
    model: _Model = known[key]
    return model


def parsed_for(
    period: float, name: str, data: bytes, parse: Callable[[bytes], tuple[_Model, float]]
) -> _Model:
    """The model in the file `name`, if it was fitted for this period. Raises ValueError."""
    try:
        model, fitted = once(parse, data)
    except ValueError as error:
        raise ValueError(f"model_file '{name}': {error}") from None
    check_period(fitted, period)
    return model


def check_period(fitted: float, period: float) -> None:
    if abs(fitted / period - 1) > 0.01:
        raise ValueError(f"period must be {fitted:g}, which the model was fitted for")
