"""A small live plant, a site for it, and the agent as a process."""

import json
import threading

import numpy as np

from edge_agent.state.directory import ask_agent
from simulators.registers import Register
from simulators.server import Listen, ModbusServer
from tests.support.system import PLANTWATCH, Background, until


class Tank:
    """Three thermometers on a tank at 20 degrees. Set `offsets` to break one."""

    def __init__(self, port=0):
        self.offsets = dict.fromkeys("abc", 0.0)
        registers = [Register(name, 2 * i) for i, name in enumerate("abc")]
        self.server = ModbusServer(Listen(port=port), {1: registers})
        self.port = self.server.port
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def _run(self):
        rng = np.random.default_rng(0)
        while not self._done.wait(0.01):
            self.server.publish({k: 20 + v + rng.normal(0, 0.1) for k, v in self.offsets.items()})

    def close(self):
        if not self._done.is_set():
            self._done.set()
            self._thread.join()
            self.server.close()


def tank_site(folder, plc_port, url, mqtt="", more="", gateway="", period=0.05):
    (path := folder / "site.toml").write_text(f"""
[gateway]
site = "works"
id = "gw"
{gateway}
[mqtt]
url = "{url}"
summary_period = {period}
status_period = 0.2
{mqtt}
[devices.plc]
url = "tcp://127.0.0.1:{plc_port}"
period = {period}
max_backoff = 0.2
[devices.plc.tags]
a = {{ address = 0, type = "float32" }}
b = {{ address = 2, type = "float32" }}
c = {{ address = 4, type = "float32" }}
[assets.tank]
estimator = "fusion"
period = {period}
process_variance = 1e-4
sensors = {{ a = {{ variance = 0.01 }}, b = {{ variance = 0.01 }}, c = {{ variance = 0.01 }} }}
{more}
""")
    return path


class Agent(Background):
    def __init__(self, site, command=PLANTWATCH, **options):
        self.state = site.parent / "state"
        super().__init__([*command, "run", site], site.with_suffix(".log"), **options)

    def status(self, condition=lambda status: True):
        """By the local socket, which works with no broker."""

        def found():
            assert self.process.poll() is None, self.output
            answer = ask_agent(self.state)
            return answer and condition(status := json.loads(answer)) and status

        return until(found, what=lambda: f"{ask_agent(self.state)}\n{self.output}")
