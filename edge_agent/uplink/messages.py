"""Topics and payloads. A later release may add keys, so a reader ignores those it does not know."""

from typing import Annotated, Literal, TypeVar

import msgspec

from edge_agent.field.status import DeviceStatus
from edge_agent.site.mqtt import Encoding

STATUS, SUMMARY, EVENT, COMMAND, DEPLOY = "status", "summary", "event", "command", "deploy"
_T = TypeVar("_T")


def topic_prefix(site: str, gateway: str) -> str:
    return f"plantwatch/v1/{site}/{gateway}/"


class ValueSummary(msgspec.Struct, frozen=True):
    last: float
    sd: float
    min: float
    max: float
    mean: float


class SensorSummary(msgspec.Struct, frozen=True):
    """The first five are of the latest reading; the counts are over the summary's steps."""

    status: str
    quality: str | None
    reading: float | None
    predicted: float | None
    innovation: float | None
    used: int
    rejected: int


class AlarmSummary(msgspec.Struct, frozen=True):
    source: str
    reason: str
    detail: str


class FaultSummary(msgspec.Struct, frozen=True):
    fault: str
    probability: float
    size: float | None


class DiagnosisSummary(msgspec.Struct, frozen=True):
    verdict: str
    score: float | None
    faults: list[FaultSummary]
    evidence: dict[str, float]
    suspect: str | None = None


class LabSummary(msgspec.Struct, frozen=True):
    """How the output `of` has done against its recent lab results."""

    of: str
    results: int
    rmse: float | None
    bias: float | None
    last_lab_rmse: float | None  # of taking each result to be the one before


class Numbered(msgspec.Struct, frozen=True, kw_only=True):
    """The outbox fills in all but the time."""

    stream: str = ""
    seq: int = 0
    time: float
    clock_trusted: bool = False


class Summary(Numbered, frozen=True, kw_only=True):
    asset: str
    unit: str
    steps: int
    values: dict[str, ValueSummary]
    sensors: dict[str, SensorSummary]
    alarms: list[AlarmSummary]
    resets: int
    repairs: int
    mode: str | None = None
    control: str | None = None
    diagnosis: DiagnosisSummary | None = None
    state: str = "running"
    lab: LabSummary | None = None


class Event(Numbered, frozen=True, kw_only=True):
    kind: str
    asset: str | None = None
    source: str | None = None
    reason: str | None = None
    detail: str
    command_id: str | None = None
    value: float | None = None  # this and the next two are of a lab result
    expected: float | None = None
    sampled_at: float | None = None


class SignalInfo(msgspec.Struct, frozen=True, omit_defaults=True):
    unit: str = ""
    description: str = ""


class AssetInfo(msgspec.Struct, frozen=True, omit_defaults=True):
    description: str = ""
    commands: list[str] = []  # those that it takes on the command topic
    signals: dict[str, SignalInfo] = {}  # of its outputs and tags, those that have something to say


class CycleStatus(msgspec.Struct, frozen=True):
    period: float
    count: int
    overruns: int
    jitter_mean: float
    jitter_max: float
    busy_max: float


class OutboxStatus(msgspec.Struct, frozen=True):
    stream: str
    seq: int  # of the latest message made
    depth: int
    bytes: int
    dropped: int


class DeployStatus(msgspec.Struct, frozen=True):
    assets: dict[str, str]  # those that came by `deploy`, each with the id of its package
    on_trial: bool
    can_roll_back: bool


class Status(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """The last will has only the first four keys, and with `deploy` also that and `setup_hash`."""

    state: Literal["online", "stopped", "lost"]
    online: bool
    version: str
    site_hash: str
    time: float | None = None
    uptime: float | None = None
    status_period: float | None = None
    clock_source: Literal["system", "plc"] | None = None
    clock_trusted: bool | None = None
    cycle: CycleStatus | None = None
    devices: dict[str, DeviceStatus] | None = None
    outbox: OutboxStatus | None = None
    alarms: dict[str, list[AlarmSummary]] | None = None
    problems: list[str] | None = None
    memory_mib: float | None = None
    memory_peak_mib: float | None = None
    setup_hash: str | None = None
    assets: dict[str, AssetInfo] | None = None
    deploy: DeployStatus | None = None


class Command(
    msgspec.Struct,
    frozen=True,
    kw_only=True,
    forbid_unknown_fields=True,
    omit_defaults=True,
    tag_field="command",
):
    asset: str
    id: Annotated[str, msgspec.Meta(max_length=100)] | None = None  # comes back with the answer


class LabCommand(Command, frozen=True, kw_only=True, tag="lab"):
    value: float
    sampled_at: float | str  # Unix seconds, or ISO 8601 with a zone


class RelearnCommand(Command, frozen=True, kw_only=True, tag="relearn"):
    duration: Annotated[float, msgspec.Meta(gt=0, le=1e9)] | None = None  # seconds


class RevertCommand(Command, frozen=True, kw_only=True, tag="revert"):
    pass


AnyCommand = LabCommand | RelearnCommand | RevertCommand


def topic_of(message: Numbered) -> str:
    return f"{SUMMARY}/{message.asset}" if isinstance(message, Summary) else EVENT


def encode(message: msgspec.Struct, encoding: Encoding) -> bytes:
    return msgspec.json.encode(message) if encoding == "json" else msgspec.msgpack.encode(message)


def decode(payload: bytes, kind: type[_T]) -> _T:
    """Either encoding: no msgpack map starts with a brace. Raises ValueError if it is neither."""
    try:
        if payload.lstrip().startswith(b"{"):
            return msgspec.json.decode(payload, type=kind)
        return msgspec.msgpack.decode(payload, type=kind)
    except (msgspec.MsgspecError, RecursionError) as error:
        raise ValueError(str(error)) from None
