"""The assets' state as it is stored, and how an asset resumes from it.

Each asset's state is msgpack, in which an array is a dtype, a shape and bytes.

Most of an asset's state belongs to its model, and is resumed only under that model. The rest is
about the plant, and goes to whichever model comes next: whether the plant is running, and which lab
results and commands have been counted.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import msgspec
import numpy as np

from edge_agent.assets.alarms import alarm_events
from edge_agent.assets.asset import Asset
from edge_agent.common.files import aside_name, write_atomically
from edge_agent.state import checkpoint_file
from edge_agent.state.checkpoint_file import FORMAT_VERSION, Contents
from edge_agent.uplink.messages import Event
from firmware_py import Alarm
from firmware_py.core.snapshot import Snapshot

SET_ASIDE = "checkpoint_set_aside"
_LAB_PART = "monitor.lab"  # its digest changes with the tag of the lab results


@dataclass(frozen=True)
class CapturedState:
    """A copy of all that one asset keeps, and the digests of the model that made it."""

    model_digest: str
    part_digests: Mapping[str, str]
    snapshot: Snapshot
    alarms: tuple[Alarm, ...]
    version: int = FORMAT_VERSION


States = dict[str, CapturedState]
Resume = Callable[[States, Mapping[str, Asset], float], list[Event]]


class _Array(msgspec.Struct, array_like=True):
    dtype: str
    shape: tuple[int, ...]
    data: bytes


class _SavedAsset(msgspec.Struct):
    model_digest: str
    arrays: dict[str, _Array]
    alarms: tuple[Alarm, ...]
    part_digests: dict[str, str] = {}  # none in version 1, whose one digest covers every part


def capture(assets: Mapping[str, Asset]) -> States:
    """An asset whose state cannot be had as arrays of numbers is left out, and starts afresh."""
    states = {}
    for name, asset in assets.items():
        try:
            arrays = {key: np.array(array) for key, array in asset.snapshot().items()}
        except Exception:  # the user's own model can raise anything
            continue
        if all(array.dtype.kind in "biuf" for array in arrays.values()):
            states[name] = CapturedState(
                asset.digests.model, asset.digests.parts, arrays, asset.alarms
            )
    return states


def encode(states: Mapping[str, CapturedState]) -> Contents:
    assets = {}
    for name, state in states.items():
        arrays = {k: _Array(a.dtype.str, a.shape, a.tobytes()) for k, a in state.snapshot.items()}
        saved = _SavedAsset(state.model_digest, arrays, state.alarms, dict(state.part_digests))
        assets[name] = msgspec.msgpack.encode(saved)
    return Contents(assets)


def decode(contents: Contents) -> States:
    states = {}
    for name, data in contents.assets.items():
        saved = msgspec.msgpack.decode(data, type=_SavedAsset)
        snapshot = {
            key: np.frombuffer(array.data, array.dtype).reshape(array.shape)
            for key, array in saved.arrays.items()
        }
        states[name] = CapturedState(
            saved.model_digest, saved.part_digests, snapshot, saved.alarms, contents.version
        )
    return states


def resume(
    latest: Mapping[str, CapturedState],
    assets: Mapping[str, Asset],
    time: float,
    learned: Mapping[str, CapturedState] | None = None,
) -> list[Event]:
    """Restore assets that have not stepped yet, from the `latest` state under each name.

    `learned` has the state of those whose model comes back from a roll-back or out of the shadow.
    """
    events, learned = [], learned or {}
    for name in {**latest, **learned}:
        asset, state = assets.get(name), latest.get(name)
        came_back = asset and name in learned and _takes_back(asset, learned[name], state)
        if state and not came_back:
            events += _resume_asset(name, asset, state, time)
        before = state.alarms if state else ()
        events += alarm_events(time, name, before, asset.alarms if asset else ())
    return events


def _takes_back(asset: Asset, learned: CapturedState, latest: CapturedState | None) -> bool:
    """Says whether it could."""
    if latest:
        learned = replace(learned, snapshot={**learned.snapshot, **_of_the_plant(latest, asset)})
    try:
        restore(asset, learned)
    except ValueError:
        return False
    return True


def _resume_asset(name: str, asset: Asset | None, state: CapturedState, time: float) -> list[Event]:
    try:
        if asset is None:
            raise ValueError("the site no longer has that asset")
        lost = restore(asset, state)
    except ValueError as error:
        if asset:
            inherit(asset, state)
        detail = f"the state of {name} was set aside, as {error}"
        return [Event(time=time, kind=SET_ASIDE, asset=name, detail=detail)]
    details = (f"its settings have changed, so the part '{part}' starts afresh" for part in lost)
    return [Event(time=time, kind="part_restarted", asset=name, detail=text) for text in details]


def restore(asset: Asset, state: CapturedState) -> list[str]:
    """Returns the parts that start afresh. Raises ValueError if nothing can be kept."""
    digest = asset.version_1_digest if state.version == 1 else asset.digests.model
    if state.model_digest != digest:
        raise ValueError("its model has changed")
    parts = asset.digests.parts
    changed = [name for name, was in state.part_digests.items() if parts.get(name, was) != was]
    try:
        return asset.restore({key: array.copy() for key, array in state.snapshot.items()}, changed)
    except Exception as error:  # the user's own model can raise anything
        raise ValueError(f"it no longer fits ({error})") from None


def inherit(asset: Asset, state: CapturedState) -> None:
    """Tell a model that starts afresh what another knew of the plant."""
    with suppress(Exception):  # the user's own model can raise anything
        asset.restore(_of_the_plant(state, asset))


def _of_the_plant(state: CapturedState, asset: Asset) -> Snapshot:
    """The arrays of `state` that hold for this asset whatever its model."""
    keys = ["own.obeyed"]
    if asset.config.running:
        keys += ["own.state", *(key for key in state.snapshot if key.startswith("running."))]
    lab = asset.digests.parts.get(_LAB_PART)
    if state.part_digests.get(_LAB_PART, lab) == lab:
        keys += [f"intake.{key}" for key in asset.lab.snapshot()]
    return {key: state.snapshot[key].copy() for key in keys if key in state.snapshot}


def pack(assets: Mapping[str, Asset]) -> bytes:
    return checkpoint_file.to_bytes(encode(capture(assets)))


def unpack(data: bytes, assets: Mapping[str, Asset], time: float) -> list[Event]:
    """Restore the assets whose model is unchanged. Raises ValueError if the data is unusable."""
    return resume(decode(checkpoint_file.from_bytes(data)), assets, time)


def save(path: Path, data: bytes) -> None:
    write_atomically(path, data)


def load(
    path: Path, assets: Mapping[str, Asset], time: float, resume: Resume = resume
) -> list[Event]:
    """Resume from the file if there is one. What cannot be used is kept under another name."""
    states, lost = States(), ""
    try:
        contents, damaged = checkpoint_file.read(path)
        states = decode(contents)
        if damaged:
            lost = "the checkpoint's latest changes are corrupt, so its older state is resumed"
    except FileNotFoundError:
        pass
    except (ValueError, OSError) as error:
        lost = f"the checkpoint was set aside, as {error}; every asset starts afresh"
    events = [Event(time=time, kind=SET_ASIDE, detail=lost)] if lost else []
    events += resume(states, assets, time)
    if any(event.kind == SET_ASIDE for event in events):
        keep_aside(path)
    return events


def keep_aside(path: Path) -> None:
    with suppress(OSError):
        try:
            data = checkpoint_file.to_bytes(checkpoint_file.read(path)[0])
        except ValueError:
            data = path.read_bytes()
        write_atomically(aside_name(path), data)
