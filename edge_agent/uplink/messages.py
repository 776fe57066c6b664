"""Topics and payloads. A later release may add keys, so a reader ignores those it does not know."""

from typing import Annotated, Literal, TypeVar

import msgspec

from edge_agent.field.status import DeviceStatus
from edge_agent.site.mqtt import Encoding

STATUS, SUMMARY, EVENT, COMMAND, DEPLOY = "status", "summary", "event", "command", "deploy"
COMMAND_FEATURES = ("expires", "withdraw", "confirm")  # those that release 0.2 refuses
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
    expected: float | None = None  # on a healthy plant, if the asset has a diagnosis


class AlarmSummary(msgspec.Struct, frozen=True):
    source: str
    reason: str
    detail: str
    priority: str | None = None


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
    drift: float | None = None
    trend: str | None = None
    unfamiliar_share: float = 0.0
    learning_left: float | None = None  # seconds of running


class LabSummary(msgspec.Struct, frozen=True):
    """How the output `of` has done against its recent lab results."""

    of: str
    results: int
    rmse: float | None
    bias: float | None
    last_lab_rmse: float | None  # of taking each result to be the one before
    scored: int | None = None  # how many results those three are over


class ShadowRunScore(msgspec.Struct, frozen=True, kw_only=True):
    """How a model has done since a shadow run began. Errors are the estimate less the lab."""

    rmse: float | None
    bias: float | None
    within_2sd: float | None
    missed: int = 0  # lab results for which only the other model had an estimate
    alarms: int  # raised
    time_in_alarm: float  # as a share of the running time


class ShadowSummary(ShadowRunScore, frozen=True, kw_only=True):
    """The scores of the shadow, and as `live` those of the live model on the same lab results."""

    package_id: str
    since: float
    count: int  # of lab results
    held: int = 0  # of those, the ones that look like mistakes, which the outcome leaves out
    outcome: str  # better, tie, worse or untested
    live: ShadowRunScore
    values: dict[str, float]  # the shadow's latest estimates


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
    quality: str | None = None
    age: float | None = None  # seconds since the oldest reading that the estimate depends on
    priority: str | None = None  # the highest among the alarms
    inputs: dict[str, float] = {}  # the latest value of each; of many, only those with an alarm
    figures: dict[str, float | str] = {}  # outputs of stages that have no key of their own
    shadow: ShadowSummary | None = None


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
    cause: str | None = None  # why a lab result was rejected, or a command refused
    priority: str | None = None  # of an alarm
    warning: str | None = None  # about a command that was carried out


class SignalInfo(msgspec.Struct, frozen=True, omit_defaults=True):
    unit: str = ""
    description: str = ""


class FitInfo(msgspec.Struct, frozen=True, omit_defaults=True):
    """The record of a model's fit. Times are Unix seconds."""

    at: float
    version: str
    log: str = ""
    start: float | None = None
    end: float | None = None
    rows: int = 0
    scores: dict[str, float] = {}
    id: str = ""  # the same for every instance of one fitted model


class AssetInfo(msgspec.Struct, frozen=True, omit_defaults=True):
    description: str = ""
    commands: list[str] = []  # those that it takes on the command topic
    signals: dict[str, SignalInfo] = {}  # of its outputs and tags, those that have something to say
    fitted: FitInfo | None = None
    lab_range: tuple[float, float] | None = None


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
    shadows: dict[str, ShadowSummary] = {}
    features: list[str] = []  # what it takes beyond release 0.2: "fitted", "shadow"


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
    features: tuple[str, ...] | None = None  # of `COMMAND_FEATURES`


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
    expires: float | str | None = None  # a time as `sampled_at` is; after it, it is refused


class LabCommand(Command, frozen=True, kw_only=True, tag="lab"):
    value: float
    sampled_at: float | str  # Unix seconds, or ISO 8601 with a zone
    confirm: bool = False  # a person vouches for it, though it looks like a mistake


class WithdrawCommand(Command, frozen=True, kw_only=True, tag="withdraw"):
    sampled_at: float | str


class RelearnCommand(Command, frozen=True, kw_only=True, tag="relearn"):
    duration: Annotated[float, msgspec.Meta(gt=0, le=1e9)] | None = None  # seconds


class RevertCommand(Command, frozen=True, kw_only=True, tag="revert"):
    pass


AnyCommand = LabCommand | WithdrawCommand | RelearnCommand | RevertCommand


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
