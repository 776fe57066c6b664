"""A Functional Mock-up Unit as a plant: FMI 2 or 3, co-simulation, through FMPy.

The first step initialises the model and each later one moves it on by a period, so the model's
own time is the scenario's. An FMU is a program, and runs with the rights of whoever loads it.
"""

import contextlib
import math
import re
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import fmpy
from fmpy.fmi1 import FMICallException
from fmpy.simulation import instantiate_fmu

from simulators.instruments import Instrument

MOST_UNPACKED_BYTES = 2 * 2**30
_NOT_NUMBERS = ("String", "Binary", "Clock")
_LARGEST_FLOAT32 = 3.4028235e38
_WARNING = 1  # of a status, the least that is worth repeating


@dataclass(frozen=True, slots=True)
class Variable:
    reference: int
    type: str  # as the FMI's functions spell it: getReal, setFloat64
    role: str  # "input" for all that may be set while it runs; "parameter", "output", or ""
    start: float

    @property
    def key(self) -> tuple[str, int]:
        """The same for all the aliases of one variable."""
        return self.type, self.reference

    def fitted(self, value: float) -> float | None:
        """The value as this type holds it; None if it cannot."""
        if self.type == "Boolean":
            return value != 0
        if not math.isfinite(value):
            return None if "Int" in self.type else value
        if "Int" not in self.type:
            return None if self.type == "Float32" and abs(value) > _LARGEST_FLOAT32 else value
        count = 2 ** int(re.sub(r"\D", "", self.type) or 32)
        least = 0 if self.type.startswith("U") else -count // 2
        return round(value) if least <= round(value) < least + count else None


@dataclass(frozen=True)
class Fmu:
    path: Path
    description: Any  # FMPy's
    variables: dict[str, Variable]  # those that are one number

    def named(self, role: str) -> list[str]:
        return [name for name, variable in self.variables.items() if variable.role == role]


def read_fmu(path: Path) -> Fmu:
    """Runs none of its code. Raises ValueError for an FMU that cannot be run here."""
    try:
        with zipfile.ZipFile(path) as archive:
            entries = archive.infolist()
    except OSError as error:
        raise ValueError(f"cannot be read: {error.strerror}") from None
    except zipfile.BadZipFile:
        raise ValueError("is not an FMU, which is a zip archive; export it again") from None
    if sum(entry.file_size for entry in entries) > MOST_UNPACKED_BYTES:
        raise ValueError(f"unpacks to over the limit of {MOST_UNPACKED_BYTES >> 30} GiB")
    files = [entry.filename for entry in entries if not entry.is_dir()]
    if "modelDescription.xml" not in files:
        raise ValueError("is not an FMU: it has no modelDescription.xml at its top")
    try:
        # Exporters bend the schema in ways that do no harm.
        description = fmpy.read_model_description(str(path), validate=False)
    except Exception as error:  # FMPy raises plain Exception, and lxml its own
        raise ValueError(f"its modelDescription.xml cannot be read: {error}") from None
    if description.fmiVersion.startswith("1"):
        raise ValueError("is of FMI 1; export it as FMI 2 or 3")
    if description.coSimulation is None:
        raise ValueError("has no solver of its own; export it for co-simulation")
    fmi2 = description.fmiVersion.startswith("2")
    _check_binary(files, description.coSimulation.modelIdentifier, fmi2)
    variables = {
        variable.name: _variable(variable, fmi2)
        for variable in description.modelVariables
        if variable.type not in _NOT_NUMBERS and not variable.dimensions
    }
    return Fmu(path, description, variables)


def _check_binary(files: Sequence[str], identifier: str, fmi2: bool) -> None:
    here = fmpy.platform if fmi2 else fmpy.platform_tuple
    library = f"binaries/{here}/{identifier}{fmpy.sharedLibraryExtension}"
    if library in files:
        return
    built = sorted({name.split("/")[1] for name in files if name.startswith("binaries/")})
    if here in built:
        raise ValueError(f"lacks {library}; export it again")
    has = f"is built for {', '.join(built)}" if built else "has no binary"
    mend = f"export it for {here}"
    if any(name.startswith("sources/") for name in files):
        mend += ", or build its sources with `fmpy compile`"
    raise ValueError(f"{has}, and this machine is {here}; {mend}")


def _variable(described: Any, fmi2: bool) -> Variable:
    kind, role = described.type, described.causality
    if kind == "Enumeration":
        kind = "Integer" if fmi2 else "Int64"
    if role == "parameter" and described.variability == "tunable":
        role = "input"
    start = float({"true": 1, "false": 0}.get(described.start, described.start or 0))
    known = role in ("input", "parameter", "output")
    return Variable(described.valueReference, kind, role if known else "", start)


class FmuPlant:
    """Truth: the outputs, the inputs, and whatever an instrument measures.

    Each input is also a fault of that name, which adds its size to it.
    """

    def __init__(
        self,
        fmu: Fmu,
        period: float,
        instruments: Sequence[Instrument],
        parameters: Mapping[str, float],
    ) -> None:
        self._fmu, self._parameters = fmu, parameters
        self.period, self.instruments = period, instruments
        given = {fmu.variables[name].key: value for name, value in parameters.items()}
        inputs = {name: fmu.variables[name] for name in fmu.named("input")}
        self.inputs = {name: given.get(own.key, own.start) for name, own in inputs.items()}
        self._at_rest = dict(self.inputs)
        self.faults = tuple(self.inputs)
        measured = (instrument.measures for instrument in instruments)
        self._truths = dict.fromkeys((*fmu.named("output"), *self.inputs, *measured))
        self._stack = contextlib.ExitStack()
        self._instance: Any = None
        self._steps, self._complaint = 0, ""

    def step(self, inputs: Mapping[str, float], faults: Mapping[str, float]) -> Mapping[str, float]:
        given = self._by_one_name(
            {name: value + faults.get(name, 0.0) for name, value in inputs.items()}
        )
        with self._with_its_words():
            if self._instance is None:
                self._start(given)
            else:
                self._set(given)
                # Only FMI 3 answers; the second of its flags asks to end the run.
                flags = self._instance.doStep(self._steps * self.period, self.period)
                self._steps += 1
                if flags and flags[1]:
                    raise RuntimeError(f"the FMU ended the simulation. {self._complaint}".strip())
            return {name: self._get(name) for name in self._truths}

    def close(self) -> None:
        self._stack.close()

    def _by_one_name(self, inputs: Mapping[str, float]) -> dict[str, float]:
        """An alias is the same input, so what is done to it under each of its names adds up."""
        names: dict[tuple[str, int], str] = {}
        values: dict[str, float] = {}
        for name, value in inputs.items():
            first, rest = names.setdefault(self._fmu.variables[name].key, name), self._at_rest[name]
            so_far = values.get(first, rest)
            values[first] = value if so_far == rest else so_far + (value - rest)
        return values

    def _start(self, inputs: Mapping[str, float]) -> None:
        folder = self._stack.enter_context(TemporaryDirectory(prefix="plantwatch-fmu-"))
        fmpy.extract(self._fmu.path, folder)
        with contextlib.chdir("."):  # FMPy stays in the FMU's folder if its library will not load
            self._instance = instantiate_fmu(
                folder, self._fmu.description, "CoSimulation", logger=self._listen
            )
        self._stack.callback(self._instance.freeInstance)
        # Some FMUs keep even their errors to themselves until they are asked.
        declared = {category.name for category in self._fmu.description.logCategories}
        if categories := sorted(declared & {"logStatusError", "logStatusFatal"}):
            self._instance.setDebugLogging(True, categories)
        if self._fmu.description.fmiVersion.startswith("2"):
            self._instance.setupExperiment(startTime=0.0)
        self._set(self._parameters)
        self._instance.enterInitializationMode()
        self._set(inputs)
        self._instance.exitInitializationMode()

    def _set(self, values: Mapping[str, float]) -> None:
        for name, value in values.items():
            variable = self._fmu.variables[name]
            if (fitted := variable.fitted(value)) is None:
                raise RuntimeError(
                    f"{name} is of the type {variable.type}, which cannot hold {value:g}"
                )
            getattr(self._instance, f"set{variable.type}")([variable.reference], [fitted])

    def _get(self, name: str) -> float:
        variable = self._fmu.variables[name]
        return float(getattr(self._instance, f"get{variable.type}")([variable.reference])[0])

    def _listen(self, *logged: Any) -> None:
        """In both versions of the FMI a log call ends with a status, a category and a message."""
        status, _, message = logged[-3:]
        if status >= _WARNING:
            self._complaint = (message or b"").decode(errors="replace")[:500]

    @contextlib.contextmanager
    def _with_its_words(self) -> Iterator[None]:
        try:
            yield
        except FMICallException as error:
            raise RuntimeError(f"{error} {self._complaint}".strip()) from None
