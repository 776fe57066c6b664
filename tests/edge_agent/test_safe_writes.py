"""Whatever happens: no write while tripped or without the permissive, every demand within the range
and within the rate of where the actuator really is, and only the permissive re-arms.
"""

import random
import shutil
import signal
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.support.loop import MOST, RANGE, KilledError, latest_status, run_agent, write_site

TRIP_AFTER = 3


class Plant:
    """A PLC that judges each write as it is requested. It falls back when the heartbeat stops."""

    def __init__(self, seed=0):
        self.rng, self.time = random.Random(seed), 0.0
        self.y = self.valve = self.setpoint = 40.0
        self.permissive, self.heartbeat, self.beat_at = 1, 0, 0.0
        self.fallback, self.misreads_by, self.speed = None, 0.0, 1.0
        self.unread, self.fate = (), "lands"  # or "lost", "unconfirmed", "slow"
        self.demands, self.must_be_tripped = [], False
        self._results, self._slow, self._failures, self._demand = [], 0, 0, 40.0

    def tick(self, periods=1):
        self.time += periods
        if self.time - self.beat_at < 3:
            self.valve += self.speed * (self._demand - self.valve)
        elif self.fallback is not None:
            self.valve = self.fallback
        self.y += 0.1 * (self.valve - self.y)
        self._slow = max(0, self._slow - 1)
        if not self.permissive and "permissive" not in self.unread:
            self.must_be_tripped, self._failures = False, 0
        elif not self._slow and self._failures >= TRIP_AFTER:
            self.must_be_tripped = True
        values = {
            "y": self.y + self.rng.gauss(0, 0.05),
            "u": self.valve + self.misreads_by,
            "sp": self.setpoint,
            "permissive": self.permissive,
            "heartbeat": self.heartbeat,
        }
        return self.time, {tag: v for tag, v in values.items() if tag not in self.unread}

    def request_writes(self, writer, values, within_s):
        demand = dict(values)["demand"]
        assert self.permissive, "a write without the permissive"
        assert not self.must_be_tripped, "a write while tripped"
        assert RANGE[0] <= demand <= RANGE[1], "a demand out of range"
        assert abs(demand - self.valve - self.misreads_by) <= MOST + 1e-9, "a demand over the rate"
        self.demands.append(demand)
        if self.fate != "lost":
            self._demand, self.heartbeat, self.beat_at = demand, values[1][1], self.time
        failed, self._slow = self.fate != "lands", 2 * (self.fate == "slow")
        self._failures = (self._failures + 1) * failed
        self._results.append(SimpleNamespace(error="no reply" * failed))

    def write_account(self, writer):
        if self._slow:
            return SimpleNamespace(results=(), pending=True)
        results, self._results = self._results, []
        return SimpleNamespace(results=results, pending=False)

    def cancel_writes(self, writer):
        pass

    def hang_up(self):
        """The agent has gone, and with it the count of writes that failed."""
        self._results, self._slow, self._failures = [], 0, 0


def tripped():
    alarms = latest_status().alarms.values()
    return any(alarm.reason == "tripped" for each in alarms for alarm in each)


def live(folder, plant, story, monkeypatch):
    """Run the agent through a story that yields ticks and signals, starting it after each end."""
    site, over = folder / "site.toml", []

    def script(_):
        if (item := next(story, None)) is None:
            over.append(True)
            return signal.SIGTERM
        if item == signal.SIGKILL:
            raise KilledError
        return item

    while not over:
        run_agent(site, script, monkeypatch, plant)
        plant.hang_up()


def steps(plant, count):
    for _ in range(count):
        yield plant.tick()
        plant.must_be_tripped |= tripped() and bool(plant.permissive)


def damage(folder, how):
    state = folder / "state"
    if how == "label":
        write_site(folder, asset='unit = "degC"')
    elif how == "model":
        write_site(folder, noise=random.Random(str(folder.stat())).uniform(3, 5))
    elif how == "name":
        write_site(folder, name="renamed")
    elif how == "everything":
        shutil.rmtree(state)
    for name in ("checkpoint.msgpack", "trips.json"):
        if how == f"delete {name}":
            (state / name).unlink(missing_ok=True)
        elif how == f"corrupt {name}":
            (state / name).write_bytes(b"\xc1 rubbish")


EDITS = ("nothing", "label", "model", "name")
LOSSES = tuple(
    f"{how} {name}"
    for how in ("delete", "corrupt")
    for name in ("checkpoint.msgpack", "trips.json")
)


@pytest.mark.parametrize("seed", range(12))
def test_no_sequence_of_faults_stalls_reloads_and_restarts_draws_an_unsafe_write(
    seed, tmp_path, monkeypatch
):
    plant, rng = Plant(seed), random.Random(seed)
    write_site(tmp_path)

    def story():
        for _ in range(30):
            yield from steps(plant, rng.randint(2, 10))
            plant.setpoint, plant.speed = rng.uniform(0, 90), rng.choice([1, 1, 0.4])
            plant.fallback = rng.choice([None, 0.0, rng.uniform(*RANGE)])
            match rng.choice(
                ["unread", "writes", "stall", "withdraw", "withdraw", "reload", "end"]
            ):
                case "unread":
                    plant.unread = rng.sample(["y", "u", "sp", "permissive"], 1)
                case "writes":
                    plant.fate = rng.choice(["lost", "unconfirmed", "slow"])
                case "stall":
                    yield plant.tick(rng.randint(2, 20))
                case "withdraw":
                    plant.permissive, plant.valve = 0, rng.uniform(*RANGE)
                case "reload":
                    damage(tmp_path, rng.choice(EDITS))
                    plant.hang_up()
                    yield signal.SIGHUP
                case "end":
                    damage(tmp_path, rng.choice(EDITS + LOSSES))
                    yield rng.choice([signal.SIGTERM, signal.SIGKILL])
            yield from steps(plant, rng.randint(1, 9))
            plant.unread, plant.fate, plant.permissive = (), "lands", 1

    live(tmp_path, plant, story(), monkeypatch)
    assert len(plant.demands) > 30


@pytest.mark.parametrize(
    ("how", "end"),
    [
        *((how, end) for how in EDITS[1:] for end in (signal.SIGHUP, signal.SIGKILL)),
        *((how, signal.SIGKILL) for how in (*LOSSES, "everything")),
    ],
)
def test_a_trip_stands_until_the_permissive_is_cycled_whatever_becomes_of_the_state(
    how, end, tmp_path, monkeypatch
):
    plant = Plant()
    write_site(tmp_path)

    def story():
        yield from steps(plant, 10)
        plant.unread = ["y"]
        yield from steps(plant, 3)
        plant.unread, written = (), len(plant.demands)
        damage(tmp_path, how)
        yield end
        yield from steps(plant, 20)
        assert (tripped(), len(plant.demands)) == (True, written)
        plant.permissive = 0
        yield from steps(plant, 1)
        plant.permissive = 1
        yield from steps(plant, 3)
        assert (tripped(), len(plant.demands)) == (False, written + 3)

    live(tmp_path, plant, story(), monkeypatch)


def test_a_new_gateway_waits_to_be_armed_though_it_restarts_before_it_can_read_the_plc(
    tmp_path, monkeypatch
):
    plant = Plant()
    plant.heartbeat, plant.unread = 1234, ("y", "u", "sp", "permissive", "heartbeat")
    write_site(tmp_path)

    def story():
        yield from steps(plant, 3)
        yield signal.SIGTERM
        plant.unread = ()
        yield from steps(plant, 10)
        assert (tripped(), plant.demands) == (True, [])

    live(tmp_path, plant, story(), monkeypatch)


def test_an_ordinary_restart_or_a_stopped_plant_needs_no_re_arming(tmp_path, monkeypatch):
    plant = Plant()
    write_site(tmp_path, asset='running = { tag = "sp", above = 1, settle = 0 }')

    def story():
        yield from steps(plant, 10)
        yield signal.SIGKILL
        yield from steps(plant, 10)
        plant.setpoint, written = 0, len(plant.demands)
        yield from steps(plant, 20)
        assert (tripped(), len(plant.demands), latest_status().problems) == (False, written, [])
        plant.setpoint = 40
        yield from steps(plant, 10)
        assert len(plant.demands) > written > 10

    live(tmp_path, plant, story(), monkeypatch)


def test_the_demand_stands_still_while_writes_are_unconfirmed(tmp_path, monkeypatch):
    plant = Plant()
    write_site(tmp_path)

    def story():
        yield from steps(plant, 10)
        plant.fate, plant.setpoint, written = "slow", 60, len(plant.demands)
        yield from steps(plant, 20)
        assert plant.demands[written:] == [plant.demands[written]] * TRIP_AFTER
        assert "does not take the writes (no reply)" in latest_status().alarms["hx"][0].detail

    live(tmp_path, plant, story(), monkeypatch)


def test_a_position_that_reads_low_cannot_pull_the_valve_shut(tmp_path, monkeypatch):
    plant = Plant()
    write_site(tmp_path)

    def story():
        yield from steps(plant, 10)
        plant.misreads_by = -1.5 * MOST
        yield from steps(plant, 30)
        assert "keeps moving away" in latest_status().alarms["hx"][0].detail
        assert plant.valve > 35

    live(tmp_path, plant, story(), monkeypatch)


@pytest.mark.parametrize(
    ("trouble", "problem"),
    [
        ({"unread": ["sp"]}, "stays in standby, as there is no new, good value of sp"),
        ({"valve": 2.0, "fallback": 2.0, "beat_at": -9}, "standby, as the actuator is outside"),
        ({"speed": 0, "setpoint": 60}, "the actuator u does not follow the demand"),
    ],
)
def test_a_controller_that_is_permitted_and_does_nothing_says_why(
    trouble, problem, tmp_path, monkeypatch, caplog
):
    vars(plant := Plant()).update(trouble)
    write_site(tmp_path)

    def story():
        yield from steps(plant, 35)
        assert problem in latest_status().problems[0]
        assert problem in caplog.text

    live(tmp_path, plant, story(), monkeypatch)


def test_the_first_format_of_the_record_of_trips_is_read(tmp_path, monkeypatch):
    plant = Plant()
    write_site(tmp_path)
    (tmp_path / "state").mkdir()
    shutil.copy(Path(__file__).parents[1] / "formats/v2/trips.json", tmp_path / "state")
    live(tmp_path, plant, steps(plant, 10), monkeypatch)
    assert "the measurement is missing" in latest_status().alarms["hx"][0].detail
    assert plant.demands == []
