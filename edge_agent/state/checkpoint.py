"""The assets' state on the disk: one file, replaced atomically, with a version and a checksum.

It is msgpack, and each array in it is a dtype, a shape and bytes.
"""

import zlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import msgspec
import numpy as np

from edge_agent.assets.asset import Asset, alarm_events
from edge_agent.common.files import aside_name, replacing
from edge_agent.uplink.messages import Event
from firmware_py import Alarm

FORMAT_VERSION = 2
SET_ASIDE = "checkpoint_set_aside"


class _Array(msgspec.Struct, array_like=True):
    dtype: str
    shape: tuple[int, ...]
    data: bytes


class SavedAsset(msgspec.Struct):
    model_digest: str
    arrays: dict[str, _Array]
    alarms: tuple[Alarm, ...]
    part_digests: dict[str, str] = {}  # none in version 1, whose one digest covers every part


class _File(msgspec.Struct):
    version: int
    crc32: int = 0
    assets: dict[str, bytes] = {}


def _checksum(assets: Mapping[str, bytes]) -> int:
    return zlib.crc32(b"".join(name.encode() + data for name, data in assets.items()))


def pack(assets: Mapping[str, Asset]) -> bytes:
    packed = {}
    for name, asset in assets.items():
        try:
            arrays = {key: np.asarray(each) for key, each in asset.snapshot().items()}
        except Exception:  # the user's own model can raise anything; it will start afresh
            continue
        if all(each.dtype.kind in "biuf" for each in arrays.values()):
            plain = {k: _Array(a.dtype.str, a.shape, a.tobytes()) for k, a in arrays.items()}
            saved = SavedAsset(asset.digests.model, plain, asset.alarms, dict(asset.digests.parts))
            packed[name] = zlib.compress(msgspec.msgpack.encode(saved), 1)
    return msgspec.msgpack.encode(_File(FORMAT_VERSION, _checksum(packed), packed))


def unpack(data: bytes, assets: Mapping[str, Asset], time: float) -> list[Event]:
    """Restore the assets whose model is unchanged. Raises ValueError if the data is unusable."""
    try:
        file = msgspec.msgpack.decode(data, type=_File)
    except msgspec.MsgspecError:
        raise ValueError("it is corrupt") from None
    if file.version > FORMAT_VERSION:
        raise ValueError(f"it has format version {file.version}, from a later release")
    if _checksum(file.assets) != file.crc32:
        raise ValueError("it is corrupt")
    events = []
    for name, packed in file.assets.items():
        saved = msgspec.msgpack.decode(zlib.decompress(packed), type=SavedAsset)
        asset = assets.get(name)
        try:
            lost = _restore(asset, saved, file.version)
        except ValueError as error:
            detail = f"the state of {name} was set aside, as {error}"
            events.append(Event(time=time, kind=SET_ASIDE, asset=name, detail=detail))
        else:
            for each in lost:
                detail = f"its settings have changed, so the part '{each}' starts afresh"
                events.append(Event(time=time, kind="part_restarted", asset=name, detail=detail))
        events += alarm_events(time, name, saved.alarms, asset.alarms if asset else ())
    return events


def _restore(asset: Asset | None, saved: SavedAsset, version: int) -> list[str]:
    """Returns the parts that start afresh. Raises ValueError if nothing can be kept."""
    if asset is None:
        raise ValueError("the site no longer has that asset")
    if saved.model_digest != (asset.version_1_digest if version == 1 else asset.digests.model):
        raise ValueError("its model has changed")
    now = asset.digests.parts
    changed = [name for name, was in saved.part_digests.items() if now.get(name, was) != was]
    try:
        snapshot = {
            key: np.frombuffer(each.data, each.dtype).reshape(each.shape).copy()
            for key, each in saved.arrays.items()
        }
        return asset.restore(snapshot, changed)
    except Exception as error:  # the user's own model can raise anything
        raise ValueError(f"it no longer fits ({error})") from None


def save(path: Path, data: bytes) -> None:
    with replacing(path) as scratch:
        scratch.write_bytes(data)


def load(path: Path, assets: Mapping[str, Asset], time: float) -> list[Event]:
    """Resume from the file if there is one. What cannot be used is kept under another name."""
    try:
        events = unpack(path.read_bytes(), assets, time)
    except FileNotFoundError:
        return []
    except (ValueError, OSError) as error:
        detail = f"the checkpoint was set aside, as {error}; every asset starts afresh"
        events = [Event(time=time, kind=SET_ASIDE, detail=detail)]
    if any(event.kind == SET_ASIDE for event in events):
        keep_aside(path)
    return events


def keep_aside(path: Path) -> None:
    with suppress(OSError):
        aside_name(path).write_bytes(path.read_bytes())
