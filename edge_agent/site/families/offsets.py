"""The file of like machines' offsets, and how one machine's are put around the shared model."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np

from edge_agent.site.families.model_file import (
    Keys,
    decode_model,
    encode_model,
    from_keys,
    once,
    read_model_file,
    to_keys,
)
from firmware_py import Estimator, Monitor, Signals
from firmware_py.core.arrays import Floats
from firmware_py.stages.lab_offset import LabOffsetStage, OffsetSoftSensor
from firmware_py.stages.offsets import OffsetDiagnosisStage, OffsetPredictor, Offsets, Peers

FORMAT_VERSION = 1


class _OffsetsFile(msgspec.Struct):
    """JSON. The keys of `peers` are the fields of `Peers`."""

    version: int
    peers: Keys
    instances: dict[str, list[float]]


def offsets_json(peers: Peers, instances: Mapping[str, Floats]) -> bytes:
    listed = {name: offsets.tolist() for name, offsets in instances.items()}
    return encode_model(_OffsetsFile(FORMAT_VERSION, to_keys(peers), listed))


def parse_offsets(data: bytes) -> tuple[Peers, dict[str, Floats]]:
    """Raises ValueError."""
    file = decode_model(data, _OffsetsFile, FORMAT_VERSION, "like machines'")
    (peers := from_keys(Peers, file.peers)).check()
    if any(len(offsets) != len(peers.names) for offsets in file.instances.values()):
        raise ValueError("its arrays do not fit its signals")
    return peers, {name: np.array(offsets) for name, offsets in file.instances.items()}


class Machine(NamedTuple):
    estimator: Estimator
    complete: Callable[[Monitor], None]  # to be called with the monitor of that estimator


def machine_of(
    average: Estimator, model_dir: Path, file: str, instance: str | None, steps: float | None
) -> Machine:
    """`steps` is for how long a new machine learns, if not as the fit chose. Raises ValueError."""
    try:
        peers, instances = once(parse_offsets, read_model_file(model_dir, file))
        known, signals = instances.get(instance or ""), average.signals
        if peers.names != (signals.readings or signals.outputs) or not (
            {*peers.inputs, peers.marker} <= {*signals.inputs, ""}
        ):
            raise ValueError("it was fitted with another model; fit them at once")
    except ValueError as error:
        raise ValueError(f"offsets.file '{file}': {error}") from None
    if not signals.readings:
        sensor = OffsetSoftSensor(average, peers, None if known is None else known.item())
        return Machine(sensor, lambda monitor: monitor.add_stage(LabOffsetStage(sensor, peers)))
    offsets = Offsets(peers, known, math.ceil(steps or peers.learning))
    predictor = OffsetPredictor(average, offsets)
    return Machine(predictor, lambda monitor: _around_diagnosis(monitor, offsets, signals))


def _around_diagnosis(monitor: Monitor, offsets: Offsets, own: Signals) -> None:
    diagnosis = monitor.stages.pop()
    assert diagnosis.name == OffsetDiagnosisStage.name
    monitor.add_stage(
        OffsetDiagnosisStage(diagnosis, offsets, monitor.signals.readings, own.inputs)
    )
