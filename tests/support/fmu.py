"""A heated tank as an FMU, built by pythonfmu for FMI 2 and by pythonfmu3 for FMI 3."""

import subprocess
import sys
import zipfile

_MODEL = """
import math
from {package} import Boolean, Fmi{fmi}Causality as Causality, Fmi{fmi}Slave, Fmi{fmi}Variability as Variability
from {package} import {real} as Real, {whole} as Whole
from {package}.enums import Fmi{fmi}Status


class Tank(Fmi{fmi}Slave):
    def __init__(self, **keys):
        super().__init__(**keys)
        self.time, self.heat, self.draught, self.lid, self.lag = 0.0, 20.0, 0.0, True, 20.0
        self.temperature, self.steps = 30.0, 0
        discrete = dict(variability=Variability.discrete)
        for variable in (
            Real("time", causality=Causality.{time}, variability=Variability.continuous),
            Real("heat", causality=Causality.input),
            Real("draught", causality=Causality.input),
            Boolean("lid", causality=Causality.input, **discrete),
            Real("lag", causality=Causality.parameter, variability=Variability.fixed),
            Real("temperature", causality=Causality.output),
            Whole("steps", causality=Causality.local, **discrete),
        ):
            self.register_variable(variable)

    def do_step(self, time, step):
        if self.heat > 1000:
            self.log("the tank has boiled dry", Fmi{fmi}Status.error)
            return False
        rest = 20 + self.heat / 2 - self.draught - (0 if self.lid else 3)
        self.temperature = rest + (self.temperature - rest) * math.exp(-step / self.lag)
        self.time, self.steps = time + step, self.steps + 1
        return True
"""
_WORDS = {
    2: {"package": "pythonfmu", "real": "Real", "whole": "Integer", "time": "local"},
    3: {"package": "pythonfmu3", "real": "Float64", "whole": "Int32", "time": "independent"},
}


def build_tank(folder, fmi):
    script = f"tank{fmi}.py"  # the FMU imports it by this name, into the process that loads it
    (folder / script).write_text(_MODEL.format(fmi=fmi, **_WORDS[fmi]))
    build = [sys.executable, "-m", _WORDS[fmi]["package"], "build", "-f", script]
    subprocess.run(build, cwd=folder, check=True, capture_output=True)
    return folder / "Tank.fmu"


def repacked(fmu, to, change):
    """`change` takes a member's name and bytes, and gives them back, or None to leave it out."""
    with zipfile.ZipFile(fmu) as old, zipfile.ZipFile(to, "w") as new:
        for name in old.namelist():
            if changed := change(name, old.read(name)):
                new.writestr(*changed)
