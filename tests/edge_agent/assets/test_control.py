"""When the agent writes, and when it must not."""

import tomllib

import numpy as np
import pytest

from edge_agent.assets.engine import Engine
from edge_agent.common.errors import InputError
from edge_agent.field.poller import Poller
from edge_agent.site.devices import Device, Tag
from edge_agent.site.file import site_from
from edge_agent.state import checkpoint
from hil.broker import free_port
from simulators.heat_exchanger import HeatExchanger
from simulators.registers import Register
from simulators.server import Listen, ModbusServer
from simulators.simulation import Simulation
from tests.support import exchanger

TEXT = (exchanger.FOLDER / "site.toml").read_text()


def engine(old="", new=""):
    assert old in TEXT
    return Engine(site_from(tomllib.loads(TEXT.replace(old, new)), exchanger.FOLDER / "site.toml"))


class Loop:
    def __init__(self, site, steam=32):
        self.site, self._plant, self._time = site, Simulation(HeatExchanger, 0), 0
        self.inputs = {"water": 49.5, "steam": steam, "permissive": 1, "setpoint": 46}

    def run(self, steps, without=None, fails=False):
        """What was written to the valve in each step, or None."""
        written = []
        for _ in range(steps):
            values = {k: v for k, v in self._plant.step(self.inputs).new.items() if k != without}
            self._time += 2
            (self.last,) = self.site.step(self._time, values)
            if fails and self.last.writes:
                self.last.asset.controller.write_failed()
            self.inputs |= dict(self.last.writes)
            written.append(dict(self.last.writes).get("demand"))
        return written

    @property
    def state(self):
        return self.last.asset.controller.state


def test_with_no_output_it_only_advises():
    loop = Loop(engine('output = "demand"'))
    assert set(loop.run(100)) == {None}
    assert loop.state == "advisory"
    assert 33 < loop.last.report.estimate.mean[-1] < 38


def test_it_takes_over_without_a_bump_and_reaches_the_set_point():
    loop = Loop(engine())
    written = [each for each in loop.run(150) if each]
    assert written[0] == pytest.approx(32, abs=0.5)
    assert loop.last.report.estimate.mean[0] == pytest.approx(46, abs=0.2)


@pytest.mark.parametrize("tag", ["TT201", "FV202", "TIC201", "permissive"])
def test_one_missing_value_skips_a_write_and_three_trip_until_the_permissive_is_cycled(tag):
    (loop := Loop(engine())).run(20)
    assert loop.run(1, without=tag) == [None]
    assert None not in loop.run(3)
    assert set(loop.run(3, without=tag) + loop.run(30)) == {None}
    assert [(alarm.source, alarm.reason) for alarm in loop.last.asset.alarms] == [
        ("control", "tripped")
    ]
    for permissive, state in ((0, "standby"), (1, "engaged")):
        loop.inputs["permissive"] = permissive
        loop.run(1)
        assert (loop.state, loop.last.asset.alarms) == (state, ())


def test_writes_that_keep_failing_trip_it_and_a_trip_outlives_a_restart():
    (loop := Loop(engine())).run(20)
    loop.run(5, fails=True)
    assert "does not take the writes" in loop.last.asset.alarms[0].detail
    saved, loop.site = checkpoint.pack(loop.site.assets), engine()
    assert checkpoint.unpack(saved, loop.site.assets, 0) == []
    assert set(loop.run(20)) == {None}
    assert loop.state == "tripped"


def test_it_does_not_take_over_an_actuator_that_is_outside_its_range():
    assert set(Loop(engine("[5, 80]", "[35, 80]")).run(30)) == {None}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"%", writable = true', '"%"', "'demand' must be a device's tag with writable = true"),
        ('permissive = "permissive"', "", "needs a permissive and a heartbeat"),
        ('heartbeat = "heartbeat"', 'heartbeat = "demand"', "written by hx too"),
        ("max_rate = 5", "", "'max_rate' is required"),
        ('actuator = "FV202"', 'actuator = "FV201"', "did you mean 'FV202'"),
        ("period = 2\nunit", "period = 4\nunit", "period must be 2"),
        ('"model.json"', '"site.toml"', "not a switching model"),
    ],
)
def test_a_site_that_could_write_unsafely_or_has_a_wrong_model_is_refused(old, new, message):
    with pytest.raises(InputError, match=message):
        engine(old, new)


def test_no_heartbeat_follows_an_output_that_failed_and_a_late_write_is_not_made(own):
    written = []
    registers = [Register("beat", 0, "uint16", writable=True), Register("out", 1, "uint16")]
    server = own(
        ModbusServer(Listen(port=free_port()), {1: registers}, lambda *each: written.append(each))
    )
    tags = {"beat": Tag(address=0, writable=True), "out": Tag(address=1, writable=True)}
    poller = own(Poller({"plc": Device(url=f"tcp://127.0.0.1:{server.port}", tags=tags)}, 1.0))
    for values, within_s, confirmed in (
        ([("out", 1), ("beat", 1)], 60, 0),
        ([("beat", 2)], 0, 0),
        ([("beat", 3)], 60, 1),
    ):
        poller.request_writes("x", values, within_s)
        assert poller.wait(30)
        assert [each.confirmed for each in poller.write_account("x").results] == [confirmed]
    assert written == [("beat", 3)]


def test_on_the_rig_the_schedule_beats_the_best_pid_for_normal_flow(tmp_path):
    overshoot, settling = exchanger.responses(tmp_path, seed=11)
    fixed_overshoot, fixed_settling = exchanger.responses(
        tmp_path, exchanger.best_pid_for_normal_flow(), 11
    )
    assert np.isfinite(fixed_settling[:2]).all()
    assert overshoot.max() < 0.15 < fixed_overshoot.max()
    assert settling.mean() < fixed_settling.mean()
