"""What the assets of every family have in common. Seconds become steps here."""

import dataclasses
import importlib
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import msgspec

from edge_agent.common.errors import nearest
from edge_agent.site.control import ControlConfig
from edge_agent.site.families.model_file import once, read_model_file
from edge_agent.site.fit_record import FitRecord
from edge_agent.site.lab import ReferenceConfig
from edge_agent.site.limits import LimitConfig
from edge_agent.site.running import RunningConfig
from edge_agent.site.toml_file import Count, Positive, Seconds, Table
from firmware_py import Estimator, Monitor, SensorLimits, Signals, TestSettings
from firmware_py.core.alarms import Priority
from firmware_py.stages.limits import SCORE, LimitStage

if TYPE_CHECKING:
    from edge_agent.site.families.offsets import Machine
    from firmware_py.control.pid import Gains
    from firmware_py.diagnosis import Diagnoser, Knowledge

# By name, so that a gateway loads only the families that its site uses.
FAMILIES = {
    "fusion": "edge_agent.site.families.fusion:FusionAsset",
    "switching": "edge_agent.site.families.switching:SwitchingAsset",
    "dbn": "edge_agent.site.families.dbn:DbnAsset",
    "neural": "edge_agent.site.families.neural:NeuralAsset",
    "soft": "edge_agent.site.families.soft:SoftAsset",
    "diagnosis": "edge_agent.site.families.diagnosis:DiagnosisAsset",
    "custom": "edge_agent.site.families.custom:CustomAsset",
}
_SILENT_PERIODS = 10


class SensorConfig(Table, frozen=True, kw_only=True):
    """How often a sensor gives a value, and the settings of its tests."""

    period: Seconds | None = None
    range: tuple[float, float] | None = None
    bias_limit: Positive | None = None
    outlier_sd: Annotated[float, msgspec.Meta(ge=2)] = 5.0
    innovation_variance: Positive = 1.25
    alarm_after: Count | None = None
    stuck_after: Annotated[int, msgspec.Meta(ge=0, le=10**9)] = 20
    never_rests: bool = False
    silent_after: Seconds | None = None

    def __post_init__(self) -> None:
        if self.range and self.range[0] >= self.range[1]:
            raise ValueError("range must be [low, high]")


class Tests(Table, frozen=True, kw_only=True):
    window: Annotated[int, msgspec.Meta(ge=2, le=100)] = 25
    false_trip_rate: float = 0.01
    return_after: Annotated[int, msgspec.Meta(ge=3, le=10_000)] = 20

    def __post_init__(self) -> None:
        if self.false_trip_rate not in (0.05, 0.025, 0.01):
            raise ValueError("false_trip_rate must be 0.05, 0.025 or 0.01")


class DiagnosisConfig(Table, frozen=True, kw_only=True):
    file: str
    method: Literal["patterns", "signatures"] = "patterns"
    margin: Positive = 1.0  # on the limits that were learned
    misfit_margin: Positive = 1.0  # on how far a fault may be from its pattern and still be named

    def build(
        self, model_dir: Path, signals: Signals, period: float, tags: Mapping[str, str]
    ) -> "Diagnoser":
        from firmware_py.diagnosis import Diagnoser

        data = read_model_file(model_dir, self.file)
        try:
            knowledge = once(_knowledge, data, period, self.misfit_margin)
            return Diagnoser(knowledge, signals, self.method, self.margin, tags)
        except ValueError as error:
            raise ValueError(f"diagnosis.file '{self.file}': {error}") from None


def _knowledge(data: bytes, period: float, misfit_margin: float) -> "Knowledge":
    from edge_agent.site.families.diagnosis_file import parse_knowledge

    knowledge = parse_knowledge(data, period)
    return dataclasses.replace(knowledge, misfit_limits=misfit_margin * knowledge.misfit_limits)


class OffsetsConfig(Table, frozen=True, kw_only=True):
    file: str
    learn_for: Seconds | None = None  # if the file does not know the instance


class Label(Table, frozen=True, kw_only=True):
    """What people are shown of an output or a tag."""

    unit: str = ""
    description: str = ""


class AssetConfig(Table, frozen=True, kw_only=True):
    """A family subclasses this, adds its keys, and gives `build_estimator`."""

    estimator: str = "custom"
    period: Seconds
    unit: str = ""
    description: str = ""
    signals: dict[str, Label] = {}  # noqa: RUF012 (msgspec copies the default)
    running: RunningConfig | None = None
    from_command: tuple[Literal["relearn", "revert"], ...] = ()
    tests: Tests = Tests()
    mode_hold: Count = 5  # steps for which a new mode must stay the likeliest before it is told
    diagnosis: DiagnosisConfig | None = None
    reference: ReferenceConfig | None = None
    limits: dict[str, LimitConfig] = {}  # noqa: RUF012
    priority: Priority | None = None  # of its alarms
    fitted: FitRecord | None = None
    tags: dict[str, str] = {}  # noqa: RUF012 (the site's tag for a name of the model's)
    instances: tuple[str, ...] = ()  # of a template, which a site never holds as it is
    instance: str | None = None  # which of many like machines this is
    offsets: OffsetsConfig | None = None

    @classmethod
    def choose(cls, keys: dict[str, Any]) -> type[Table]:
        family = keys.get("estimator", "custom" if "model" in keys else None)
        if family is None:
            raise ValueError(f"the key 'estimator' is required; choose from {', '.join(FAMILIES)}")
        if not isinstance(family, str) or family not in FAMILIES:
            raise ValueError(f"unknown estimator '{family}'; {nearest(str(family), FAMILIES)}")
        module, name = FAMILIES[family].split(":")
        chosen: type[Table] = getattr(importlib.import_module(module), name)
        return chosen

    @classmethod
    def normalised(cls, keys: dict[str, Any]) -> dict[str, Any]:
        """`sensors` and `signals` may go by the model's names, so that `tags` alone maps a tag."""
        tags, renamed = keys.get("tags"), dict(keys)
        if not isinstance(tags, dict) or not all(isinstance(tag, str) for tag in tags.values()):
            return keys
        for key in ("sensors", "signals"):
            if not isinstance(table := keys.get(key), dict):
                continue
            by_site = table.keys() <= {*tags.values(), *(table.keys() - tags.keys())}
            if not by_site and len(own := {tags.get(n, n): table[n] for n in table}) == len(table):
                renamed[key] = own
                if key == "sensors" and keys.get("estimator") == "fusion":  # they are its model
                    renamed["tags"] = {name: tags[name] for name in tags if name not in table}
        return renamed

    def build_estimator(self, model_dir: Path) -> Estimator:
        """Raises ValueError if the model cannot be built."""
        raise TypeError("an asset must belong to a family")

    def sensor_configs(self) -> Mapping[str, SensorConfig]:
        return {}

    def default_sensor(self) -> SensorConfig:
        return SensorConfig()

    def idle_sensors(self) -> tuple[str, ...]:
        """Those that may have settings though the estimator does not read them."""
        return ()

    def reference_config(self) -> ReferenceConfig | None:
        return self.reference

    def keeps_its_grid(self) -> bool:
        """Whether its steps must add up to the time that passed, however uneven the rows."""
        return False

    def control_gains(self, estimator: Estimator) -> list["Gains"]:
        """For each of the estimator's modes, if the asset has `control`. Raises ValueError."""
        return []

    def control_config(self) -> ControlConfig | None:
        return None

    def model_bytes(self, model_dir: Path) -> bytes:
        """Whatever defines the model outside the site file."""
        return b""

    def model_files(self) -> tuple[str, ...]:
        """The names of the files of data that the asset reads. Code is not among them."""
        named = [table.file for table in (self.diagnosis, self.offsets) if table]
        return tuple(filter(None, (getattr(self, "model_file", None), *named)))

    def with_files(self, rename: Callable[[str], str]) -> Self:
        """With another name for each of `model_files`, asked for in their order."""
        changes: dict[str, Any] = {}
        if model_file := getattr(self, "model_file", None):
            changes["model_file"] = rename(model_file)
        for key in ("diagnosis", "offsets"):
            if table := getattr(self, key):
                changes[key] = msgspec.structs.replace(table, file=rename(table.file))
        return msgspec.structs.replace(self, **changes)

    def module_file(self) -> str | None:
        """Where under `model_dir` the code that `model` names would lie, if it names any."""
        if "model" not in self.__struct_fields__ or not (spec := getattr(self, "model", None)):
            return None
        return f"{spec.partition(':')[0].replace('.', '/')}.py"

    def patience_steps(self, silent_after: float | None, period: float) -> int:
        """For how many steps a tag that gives a value each `period` may give none."""
        return math.ceil((silent_after or _SILENT_PERIODS * max(self.period, period)) / self.period)

    def default_alarm_after(self, sensor: str) -> int:
        return SensorLimits().alarm_after

    def site_signals(self, own: Signals) -> Signals:
        """The estimator's signals under the site's tags. Raises ValueError."""
        for name in self.tags:
            if name not in (known := (*own.readings, *own.inputs)):
                raise ValueError(f"tags: the model has no '{name}'; {nearest(name, known)}")
        if self.tags and self.control_config():
            raise ValueError("tags cannot be used with control; fit the model to the site's tags")
        readings, inputs = (
            tuple(self.tags.get(n, n) for n in a) for a in (own.readings, own.inputs)
        )
        if self.tags and len({*readings, *inputs}) < len(readings) + len(inputs):
            raise ValueError("tags: two names of the model would read one tag")
        return dataclasses.replace(own, readings=readings, inputs=inputs)

    def build_monitor(self, model_dir: Path, poll_periods: Mapping[str, float]) -> Monitor:
        machine = self._machine(self.offsets, model_dir) if self.offsets else None
        estimator = machine.estimator if machine else self.build_estimator(model_dir)
        configs, limits = self.sensor_configs(), {}
        signals = self.site_signals(estimator.signals)
        tags = (*signals.readings, *signals.inputs)
        for name in configs:
            if name not in (*tags, *self.idle_sensors()):
                raise ValueError(f"sensors: the model has no '{name}'; {nearest(name, tags)}")
        for name in tags:
            sensor = configs.get(name, self.default_sensor())
            period = max(sensor.period or 0.0, poll_periods.get(name, 0.0))
            low, high = sensor.range or (-math.inf, math.inf)
            limits[name] = SensorLimits(
                outlier_sd=sensor.outlier_sd,
                innovation_variance=sensor.innovation_variance,
                bias_limit=sensor.bias_limit or math.inf,
                low=low,
                high=high,
                alarm_after=sensor.alarm_after or self.default_alarm_after(name),
                stuck_after=sensor.stuck_after,
                never_rests=sensor.never_rests,
                silent_after_steps=self.patience_steps(sensor.silent_after, period),
            )
        tests = self.tests
        settings = TestSettings(tests.window, tests.false_trip_rate, tests.return_after)
        wish = self.diagnosis
        diagnoser = (
            wish.build(model_dir, estimator.signals, self.period, self.tags) if wish else None
        )
        correction = self.reference.correction(signals, self.period) if self.reference else None
        rules = self.reference.rules(self.period) if self.reference else None
        monitor = Monitor(estimator, limits, settings, diagnoser, signals, correction, rules)
        if machine:
            machine.complete(monitor)
        self._add_limits(monitor)
        return monitor

    def _machine(self, wish: OffsetsConfig, model_dir: Path) -> "Machine":
        from edge_agent.site.families.offsets import machine_of

        from_a_log = self.estimator == "diagnosis" and self.diagnosis and not self.module_file()
        if not from_a_log and (self.estimator != "soft" or self.diagnosis):
            raise ValueError("offsets: only what `fit --instances` makes can have them")
        # The range is of this machine's results. The lab's stage keeps to it; the model must not.
        lab = self.reference and msgspec.structs.replace(self.reference, range=None)
        average = msgspec.structs.replace(self, reference=lab).build_estimator(model_dir)
        steps = wish.learn_for and wish.learn_for / self.period
        return machine_of(average, model_dir, wish.file, self.instance, steps)

    def _add_limits(self, monitor: Monitor) -> None:
        """Those on a `state` are the estimator's own business. Raises ValueError."""
        estimated, limits = monitor.signals.outputs, {}
        others = [output.name for output in monitor.stage_outputs if not output.words]
        if monitor.diagnoser:
            others.insert(0, SCORE)
        for name, limit in self.limits.items():
            try:
                if limit.state is None:
                    limits[name] = limit.in_steps(estimated, others, self.period)
                elif self.estimator != "neural":
                    raise ValueError("only a neural asset has limits on a `state`; use `of`")
            except ValueError as error:
                raise ValueError(f"limits.{name}: {error}") from None
        if limits:
            monitor.add_stage(LimitStage(limits, estimated))
