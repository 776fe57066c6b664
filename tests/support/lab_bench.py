"""An asset of any family that takes lab results, stepped in this process, and commands to it."""

import json

import numpy as np
import tomli_w

from edge_agent.assets.columns import Columns
from edge_agent.assets.commands import carry_out, parse
from edge_agent.assets.engine import Engine
from edge_agent.site.file import load_site
from edge_agent.state import checkpoint
from tests.support.lag_assets import LEVEL, NOISE_SD, OUTPUTS, asset_table, write_models

LAB_FAMILIES = ("fusion", "soft", "switching", "dbn", "neural", "custom")
START = 1_772_435_700
EVERY, LATE = 12, 5  # steps between samples, and until each result comes


def table_for(family, **lab):
    table = asset_table(family)
    if family == "fusion":
        for sensor in table["sensors"].values():
            sensor |= {"bias_variance": 1e-4, "bias_sd": 0.2}
        table["common_error"] = {"variance": 0.01, "time": 30, "noise_variance": 0.001}
    usual = {"tag": "lab", "of": OUTPUTS[family], "variance": 0.01, "max_delay": 30}
    return table | {"reference": usual | {"from_command": True} | lab}


class Bench:
    """The plant rests at `LEVEL`. Two benches see the same readings at the same times."""

    def __init__(self, folder, family, lab=None, **keys):
        self.folder, self.output, self.steps, self.events = folder, OUTPUTS[family], 0, []
        write_models(folder)
        table = table_for(family, **lab or {}) if family in LAB_FAMILIES else asset_table(family)
        self.table = table | keys
        self._start()

    def _start(self):
        (site := self.folder / "site.toml").write_text(tomli_w.dumps({"assets": {"x": self.table}}))
        self.engine = Engine(load_site(site))
        self.asset = self.engine.assets["x"]
        self._columns = Columns(self.asset)

    def restart(self, **keys):
        """From its checkpoint's bytes, perhaps with the site file edited."""
        stored, self.table = checkpoint.pack(self.engine.assets), self.table | keys
        self._start()
        self.events += checkpoint.unpack(stored, self.engine.assets, self.now)

    @property
    def now(self):
        return START + self.steps

    def run(self, steps=1, level=LEVEL, **values):
        """Returns the estimate and its sd at each step."""
        found = []
        for _ in range(steps):
            self.steps += 1
            noisy = np.random.default_rng(self.steps).normal(level, NOISE_SD, 3).tolist()
            (outcome,) = self.engine.step(self.now, dict(zip("abu", noisy, strict=True)) | values)
            self.events += outcome.events
            self.cells = dict(zip(self._columns.names, self._columns.cells(outcome), strict=True))
            found.append([self.cells[f"x.{self.output}"], self.cells.get(f"x.{self.output}.sd")])
        return np.array(found)

    def tell(self, command, **keys):
        """Returns the answer."""
        payload = json.dumps({"command": command, "asset": "x", **keys}).encode()
        return carry_out(parse(payload), self.engine.assets, self.now)

    def sample(self, value, **keys):
        """Draw one now, and run until the next is due. None is a result that never comes."""
        drawn = self.now
        self.run(LATE)
        if value is not None:
            assert (
                self.tell("lab", value=value, sampled_at=drawn, **keys).kind == "command_accepted"
            )
        self.run(EVERY - LATE)
        return drawn

    def settle(self, results=6):
        """Give it sound results, and return their level. A soft sensor has a scale of its own."""
        level = round(self.run(40)[-1, 0], 1) + 0.1
        for number in range(results):
            self.sample(level + 0.05 * (-1) ** number)
        return level

    @property
    def alarms(self):
        return [(alarm.source, alarm.reason) for alarm in self.asset.alarms]

    def outcomes(self):
        """Of the lab results, as (value, reason, cause)."""
        return [(e.value, e.reason, e.cause) for e in self.events if e.kind == "lab_result"]
