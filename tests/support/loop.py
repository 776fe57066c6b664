"""The whole agent, in this process and in made-up time, on a control loop that a test scripts.

Only the cycle is replaced: each of its ticks asks `script` for the values, and the writes that the
agent requests go to `plc`.
"""

import json
import signal
from types import SimpleNamespace

from edge_agent import agent

PERIOD, RANGE, MOST = 1.0, (5, 80), 2.0
TAGS = {
    "y": 'address = 0, type = "float32"',
    "u": 'address = 2, type = "float32"',
    "sp": 'address = 4, type = "float32"',
    "permissive": "address = 6",
    "demand": 'address = 20, type = "float32", writable = true',
    "heartbeat": "address = 22, writable = true",
}


class KilledError(BaseException):
    """Ends the agent with no chance to tidy up."""


def write_site(folder, url="tcp://127.0.0.1:1", tags=TAGS, name="hx", asset="", more="", noise=4):
    """y follows u with a lag of 10 steps."""
    arrays = {
        "switching": [[1]], "transition": [[[0.9]]], "input_gain": [[[[0.1]]]], "offset": [[0]],
        "dead_steps": [[0]], "process_noise": [[[noise]]], "observation": [[[1]]],
        "sensor_noise": [[[0.01]]], "initial_mean": [40], "initial_covariance": [[100]],
    }  # fmt: skip
    names = {"inputs": ["u"], "outputs": ["y"], "modes": ["only"]}
    model = {"version": 1, "period": PERIOD, **names, "arrays": arrays}
    (folder / "model.json").write_text(json.dumps(model))
    lines = "\n".join(f"{tag} = {{ {keys} }}" for tag, keys in tags.items())
    (path := folder / "site.toml").write_text(f"""
gateway = {{ site = "s", id = "g" }}
mqtt = {{ url = "mqtt://127.0.0.1:1", summary_period = 1e6 }}
[devices.plc]
url = "{url}"
[devices.plc.tags]
{lines}
{more}
[assets.{name}]
estimator = "switching"
model_file = "model.json"
particles = 1
period = {PERIOD}
{asset}
[assets.{name}.control]
measured = "y"
actuator = "u"
setpoint = "sp"
range = {list(RANGE)}
max_rate = {MOST / PERIOD}
gains = {{ gain = 1, integral_time = 5 }}
output = "demand"
permissive = "permissive"
heartbeat = "heartbeat"
""")
    return path


class _Uplink:
    """In place of the sender. Keeps the latest status."""

    problems, status = (), None

    def __init__(self, *arguments):
        pass

    def set_status(self, status, urgent):
        _Uplink.status = status

    def wake(self):
        pass

    def stop(self, *arguments):
        pass


def run_agent(site, script, monkeypatch, plc=None):
    """Until `script(poller)`, which gives (time, values) or a signal, sends SIGTERM or kills it.

    Without `plc` the writes go to the real poller. Returns the last status.
    """

    class Scripted(agent.Cycle):
        def __init__(self, *arguments, **keywords):
            super().__init__(*arguments, **keywords)
            self.lockstep = True  # so that the agent stays on one thread
            for name in ("request_writes", "cancel_writes", "write_account"):
                if plc:
                    setattr(self.poller, name, getattr(plc, name))

        def next(self, pause):
            match script(self.poller):
                case (time, values):
                    return SimpleNamespace(time=time, clock_step_s=0), values
                case number:
                    signal.raise_signal(number)
            return None

    monkeypatch.setattr(agent, "Cycle", Scripted)
    monkeypatch.setattr(agent, "Sender", _Uplink)
    monkeypatch.setattr(agent, "_HOUSEKEEPING_S", 0)
    handlers = {n: signal.getsignal(n) for n in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)}
    try:
        agent.run(site)
    except KilledError:
        pass
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    return latest_status()


def latest_status():
    return _Uplink.status
