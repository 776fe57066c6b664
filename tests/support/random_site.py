"""A random site with an asset of every family, and what may be said of it from its wiring alone."""

import math

import tomli_w

from hil.broker import free_port
from tests.support.lag_assets import FAMILIES, OUTPUTS, asset_table, switching_model, write_models
from tests.support.lockstep import CLOCK_TAGS, KEY, Device

SILENT_AFTER = 10  # seconds: the default of ten periods
_LEVELS = ("fusion", "switching", "dbn", "neural", "custom")  # whose output is the plant's level
_WORDS = {"switching": "mode", "diagnosis": "fault"}
_HELD = ({"new": "change"}, {"new_period": 600}, {"new_counter": "count"})


class RandomSite:
    """Each asset is named after its family. A loop, `hx`, has transmitters of its own."""

    def __init__(self, rng, folder, broker):
        self._rng, self.path, self.port = rng, folder / "site.toml", free_port()
        self.devices = {"plc": Device(), "field": Device(), "analyser": Device()}
        self.plc, self.field, self.analyser = self.devices.values()
        self.formulas, self.sensors, self.inputs = {}, {}, {}  # the tags that each one reads
        self.computed, self.assets, self.transmitters = {}, {}, []
        for tag in ("valve", "sp", "permit", "on", "lab"):
            self.plc.add(tag)
        for tag in ("demand", "beat"):
            self.plc.add(tag, writable=True)
        self.analyser.add("share", quality="healthy", **rng.choice(_HELD))
        for tag in ("healthy", "count"):
            self.analyser.add(tag)
        self._formula("load", "2 * share", "share")
        for family in rng.sample(FAMILIES, len(FAMILIES)):
            self._add_asset(family)
        self.stopping = rng.sample(FAMILIES, 2)
        for name in self.stopping:
            self.assets[name]["running"] = {"tag": "on", "above": 0.5}
        lab = {"tag": "lab", "variance": 1.0, "from_command": True}
        self.assets["fusion"]["reference"] = lab
        self._add_loop()
        self.served = [
            *self.computed,
            *(f"{name}.{OUTPUTS[name]}" for name in FAMILIES),
            *(f"{name}.{word}" for name, word in _WORDS.items()),
        ]
        write_models(folder)
        (folder / "loop.json").write_text(switching_model(("y",), ("valve",), ("clean", "other")))
        (folder / "key").write_text(KEY.hex())
        self._broker = broker
        self.write()

    def _transmitter(self, name):
        self._rng.choice([self.plc, self.field]).add(name)
        self.transmitters.append(name)
        return name

    def _formula(self, name, text, *tags):
        self.computed[name], self.formulas[name] = text, tags
        return name

    def _source(self, name, taken=()):
        """A transmitter or an earlier asset's estimate, as it is or through a formula."""
        earlier = [f"{a}.{OUTPUTS[a]}" for a in self.assets if a in _LEVELS]
        earlier = [tag for tag in earlier if tag not in taken]
        chained = earlier and self._rng.random() < 0.4
        tag = self._rng.choice(earlier) if chained else self._transmitter(name)
        if self._rng.random() < 0.3:
            return self._formula(f"{name}_scaled", f"{tag} * share", tag, "share")
        return tag

    def _add_asset(self, family):
        a = self._source(f"{family}_a")
        b = self._source(f"{family}_b", [a])
        u = self._transmitter(f"{family}_u")
        self.assets[family] = asset_table(family, a, b, u)
        self.sensors[family] = [a] if family == "soft" else [a, b]
        self.inputs[family] = [] if family in ("soft", "fusion") else [u]

    def _add_loop(self):
        rng, pair = self._rng, [self._transmitter(tag) for tag in ("ya", "yb")]
        family = rng.choice(("fusion", "dbn", "neural", "custom", None))
        if family:
            self.assets["fused"], self.sensors["fused"] = asset_table(family, *pair, "valve"), pair
            self.inputs["fused"] = []
        measured = f"fused.{OUTPUTS[family]}" if family else "ya"
        self._formula("y", measured, measured)
        self.loop_sensors = pair if family else ["ya"]
        control = {
            "measured": "y", "actuator": "valve", "setpoint": "sp", "range": [1, 9], "max_rate": 1,
            "gains": {"gain": 0.1, "integral_time": 100}, "output": "demand", "heartbeat": "beat",
            "permissive": rng.choice(["permit", self._formula("allowed", "permit > 0", "permit")]),
        }  # fmt: skip
        keys = {"estimator": "switching", "period": 1, "model_file": "loop.json", "particles": 2}
        self.assets["hx"] = keys | {"control": control}

    def write(self):
        devices = {name: device.table() for name, device in self.devices.items()}
        registers = {n: {"address": 2 * i, "type": "float32"} for i, n in enumerate(self.served)}
        tables = {
            "gateway": {"site": "s", "id": "g", "history_mib": 1},
            "mqtt": {"url": self._broker.url, "summary_period": 60},
            "clock": {"tag": "clock", "acknowledge": "echo", "poll_period": 0.002},
            "deploy": {"key_file": "key"},
            "serve": {"url": f"tcp://127.0.0.1:{self.port}", "registers": registers},
            "devices": devices | {"plc": self.plc.table(**CLOCK_TAGS)},
            "computed": self.computed,
            "assets": self.assets,
        }
        self.path.write_text(tomli_w.dumps(tables))

    def close(self):
        for device in self.devices.values():
            device.close()


class Oracle:
    """Which values must be good and which must not, from when each tag could last be read.

    Between the two lies the coasting of an estimate, of which it says nothing.
    """

    def __init__(self, site):
        self._site, self._time = site, 0.0
        self._readable, self._stopped, self._read_at = set(), (), {}

    def observe(self, time, readable, stopped):
        """`time` is the plant's own, which no clock can step."""
        self._time, self._readable, self._stopped = time, readable, stopped
        for name in (*readable, *self._site.formulas):
            if not self.must_be_bad(name):
                self._read_at[name] = time

    def must_be_good(self, name):
        site, asset = self._site, name.partition(".")[0]
        if name in site.formulas:
            return all(map(self.must_be_good, site.formulas[name]))
        if asset not in site.sensors:
            return name in self._readable
        sensors, inputs = (map(self.must_be_good, of[asset]) for of in (site.sensors, site.inputs))
        return asset not in self._stopped and any(sensors) and all(inputs)

    def must_be_bad(self, name):
        site, asset = self._site, name.partition(".")[0]
        if name in site.formulas:
            return any(map(self.must_be_bad, site.formulas[name]))
        if asset not in site.sensors:
            return name not in self._readable
        sensors, inputs = (map(self._is_gone, of[asset]) for of in (site.sensors, site.inputs))
        return asset in self._stopped or all(sensors) or any(inputs)

    def _is_gone(self, name):
        """For longer than an estimator may go on without it."""
        if "." in name:
            return self.must_be_bad(name)
        if self._time - self._read_at.get(name, -math.inf) > SILENT_AFTER + 1:
            return True
        return any("." in tag and self._is_gone(tag) for tag in self._site.formulas.get(name, ()))

    def behind(self, name):
        """The assets that a value depends on, its own included."""
        site, asset = self._site, name.partition(".")[0]
        tags = site.formulas.get(name) or site.sensors.get(asset, ())
        return ({asset} & site.sensors.keys()).union(*map(self.behind, tags))
