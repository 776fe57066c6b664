"""A small works for the browser tests: a plant, a real agent, the monitor, and a mail server."""

import contextlib
import json
import re
import threading
import time
import tomllib
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import tomli_w

from simulators.registers import Register
from simulators.server import Listen, ModbusServer
from tests.support.agent import Agent
from tests.support.broker import Mosquitto
from tests.support.fleet import Fleet, Publisher
from tests.support.mail_server import MailServer
from tests.support.system import plantwatch, until

PERIOD, ZONE = 0.1, ZoneInfo("Asia/Kolkata")
LEVELS = dict.fromkeys(("a", "b", "c"), 12.5) | dict.fromkeys(("p", "q", "r"), 0.44)
LEVELS |= dict.fromkeys(("TT20417A", "TT20417B", "TT20417C"), 80.0) | {"fuel": 20.0, "air": 5.0}
NOISE = {tag: 0.01 if level < 1 else 0.1 for tag, level in LEVELS.items()}


class Plant:
    """Each tag is its level and noise. Set `offsets` to move one, and `held` to freeze one."""

    def __init__(self):
        self.offsets, self.held = {}, {"assay": 0.44}
        self.tags = [*LEVELS, "assay"]
        registers = [Register(tag, 2 * i) for i, tag in enumerate(self.tags)]
        self.server, self._done = ModbusServer(Listen(port=0), {1: registers}), threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def _run(self):
        rng = np.random.default_rng(0)
        while not self._done.wait(PERIOD / 4):
            noisy = {tag: rng.normal(level, NOISE[tag]) for tag, level in LEVELS.items()}
            moved = {tag: value + self.offsets.get(tag, 0) for tag, value in noisy.items()}
            self.server.publish(moved | self.held)

    def close(self):
        self._done.set()
        self._thread.join()
        self.server.close()


def fitted(folder, family, name, columns, *flags, period=PERIOD):
    """The table of an asset, whose model files are put in a folder of its name."""
    rows = np.column_stack(list(columns.values()))
    rows = np.column_stack([period * np.arange(len(rows)), rows])
    log, out = folder / f"{name}.csv", folder / name
    np.savetxt(log, rows, "%.5f", ",", header=",".join(["time", *columns]), comments="")
    log.write_text(log.read_text().replace("nan", ""))
    plantwatch("fit", family, log, "--name", name, "--out", out, *flags)
    text = re.sub(r'file = "', f'file = "{name}/', (out / "site.toml").read_text())
    return tomllib.loads(text)["assets"][name]


def _fused(tags, **reference):
    return {
        "estimator": "fusion",
        "period": PERIOD,
        "process_variance": NOISE[tags[0]] ** 2 / 100,
        "sensors": {tag: {"variance": NOISE[tag] ** 2} for tag in tags},
        "reference": {"variance": NOISE[tags[0]] ** 2, "max_delay": 300} | reference,
    }


def site_of(folder, plant, broker):
    """`tank` takes lab results by command and `brine` from a register. `pump` is diagnosed, and
    `kiln` is a soft sensor."""
    rng = np.random.default_rng(1)
    healthy = {tag: rng.normal(level, NOISE[tag], 1000) for tag, level in LEVELS.items()}
    pump = fitted(folder, "diagnosis", "pump", {t: healthy[t] for t in LEVELS if t[0] == "T"})
    pump["diagnosis"]["margin"] = 2  # a busy machine polls unevenly
    pump |= {"from_command": ["relearn", "revert"], "description": "Feed pump"}
    lime = np.where(np.arange(1000) % 10, np.nan, 3 * healthy["fuel"] + healthy["air"])
    lime += rng.normal(0, 0.05, 1000)
    columns = {"fuel": healthy["fuel"], "air": healthy["air"], "lime": lime}
    flags = "--inputs", "fuel,air", "--reference", "lime", "--delay", "0"
    kiln = fitted(folder, "soft", "kiln", columns, *flags)
    kiln["reference"] = {"tag": "lime", "from_command": True, "max_delay": 30}
    tags = {tag: {"address": 2 * i, "type": "float32"} for i, tag in enumerate(plant.tags)}
    site = {
        "gateway": {"site": "works", "id": "gw"},
        "mqtt": {"url": broker.url, "summary_period": 0.5, "status_period": 5},
        "devices": {
            "plc": {"url": f"tcp://127.0.0.1:{plant.server.port}", "period": PERIOD, "tags": tags}
        },
        "assets": {
            "tank": _fused("abc", tag="lab", from_command=True) | {"unit": "mol%"},
            "brine": _fused("pqr", tag="assay"),
            "pump": pump,
            "kiln": kiln,
        },
    }
    (path := folder / "site.toml").write_text(tomli_w.dumps(site), "utf-8")
    return path


class Works:
    """Its e-mail waits for an hour, so a test sends it when it chooses."""

    def __init__(self, folder):
        self.folder, self.database, self._stack = folder, folder / "f", contextlib.ExitStack()
        try:
            self._start()
        except BaseException:
            self.close()
            raise

    def _start(self):
        self.broker, self.plant = self._own(Mosquitto()), self._own(Plant())
        self.mail_server, self.publisher = (
            self._own(MailServer()),
            self._own(Publisher(self.broker.port)),
        )
        flags = ["--mqtt", self.broker.url, "--db", self.database, "--commands"]
        flags += ["--smtp", f"smtp://127.0.0.1:{self.mail_server.port}", "--mail-wait", "1h"]
        self.fleet = self._own(Fleet(self.folder, *flags, "--mail-to", "shift@works.invalid"))
        self.site = site_of(self.folder, self.plant, self.broker)
        self.start_agent()

    def _own(self, thing):
        return self._stack.enter_context(contextlib.closing(thing))

    def start_agent(self):
        started, self.agent = time.time(), self._own(Agent(self.site))

        def running():
            assert self.agent.process.poll() is None, self.agent.output
            assets = self.fleet.get("/api/assets?site=works")
            return (
                sum((asset["time"] or 0) > started and not asset["stale"] for asset in assets) == 4
            )

        patiently(running)

    def address(self, asset, route="/asset"):
        return f"{route}?site=works&gateway=gw&asset={asset}"

    def summary(self, asset):
        return self.fleet.get(self.address(asset, "/api/gateway"))["assets"][0]["summary"]

    def await_summary(self, asset, seconds=0.5):
        """One that was made so long from now, or later."""
        wanted = time.time() + seconds
        return patiently(lambda: (latest := self.summary(asset))["time"] > wanted and latest)

    def send_result(self, asset, value, sampled_at):
        """Straight to the agent, as a laboratory's system would."""
        keys = {"command": "lab", "asset": asset, "value": value, "sampled_at": sampled_at}
        self.publisher.send([("plantwatch/v1/works/gw/command", json.dumps(keys))])

    def alarms(self, asset):
        return self.fleet.get(self.address(asset, "/api/gateway"))["alarms"]

    def mend(self, asset):
        """Takes every fault away, and waits for the asset's alarms to clear."""
        self.plant.offsets, self.plant.held = {}, {"assay": self.plant.held["assay"]}
        patiently(lambda: not self.alarms(asset))

    def close(self):
        self._stack.close()


def local(seconds):
    """As the pages write a time in the browser's zone."""
    return datetime.fromtimestamp(seconds, ZONE).strftime("%Y-%m-%d %H:%M:%S")


def patiently(condition):
    """As `until`, for a condition that costs the monitor a request."""
    return until(lambda: condition() or time.sleep(0.25), 120, lambda: condition)
