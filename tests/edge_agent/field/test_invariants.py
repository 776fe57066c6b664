"""What must hold through any sequence of faults, stalls and restarts, on a line in virtual time."""

import random
from collections import Counter
from contextlib import closing

import pytest

from edge_agent.common.errors import InputError
from edge_agent.cycle import Cycle
from edge_agent.field.modbus import codec
from tests.support.virtual_line import EPOCH, VirtualLine, run_cycle, words_reply

SCHEMES = ("tcp", "rtu+tcp")
SEEDS = pytest.mark.parametrize("seed", range(6))
PERIOD = 20.0


class Plant:
    """Pairs of registers that tell their own address and when they were read, and an analyser."""

    COUNTER, RESULT, HOURLY = 500, 502, 600

    def __init__(self, rng):
        self.rng, self.line = rng, None
        self.counter = self.result = 1
        self.away_until = self.zeros_until = -1.0
        self.done = Counter()

    def restart(self):
        self.away_until = self.line.now + self.rng.uniform(1, 3) * PERIOD
        self.zeros_until = self.away_until + self.rng.uniform(0, 3) * PERIOD
        self.counter = 0  # the result is retained

    def __call__(self, unit, function, address, count):
        rng, now = self.rng, self.line.now
        if now < self.away_until:
            return None
        if now > self.zeros_until and rng.random() < 0.05:  # results come between any two requests
            self.counter, self.result = self.counter + 1, self.result + 1
        held = {self.COUNTER: self.counter, self.RESULT: self.result, self.HOURLY: 1 + now // 3600}
        words = [
            int(held.get(at, now if at % 2 else at)) * (now > self.zeros_until)
            for at in range(address, address + count)
        ]
        how = rng.choices(["well", "late", "lost", "refused", "stall"], [88, 4, 4, 3, 1])[0]
        self.done[how] += 1
        if how == "stall":  # of the agent, in the middle of a poll
            self.line.now += rng.uniform(3, 6) * PERIOD
        if how == "lost":
            return None
        if how == "refused" or address <= self.COUNTER + 1 < address + count:
            return 0.01, bytes([function | 0x80, rng.choice([2, 4, 6, 11]) if how != "well" else 2])
        return rng.uniform(1.1, 3.5) if how == "late" else 0.01, words_reply(function, words)


@SEEDS
def test_a_good_value_is_its_tags_own_from_this_poll_and_new_only_once(monkeypatch, seed):
    plant = Plant(rng := random.Random(seed))
    line = plant.line = VirtualLine(monkeypatch, SCHEMES[seed % 2], plant)
    tags = {str(at): {"address": at, "type": "uint32"} for at in (100, 200, 300)}
    tags["counter"] = {"address": plant.COUNTER}
    tags["result"] = {"address": plant.RESULT, "new_counter": "counter"}
    tags["hourly"] = {"address": plant.HOURLY, "new_period": 7200}
    keys = {"period": PERIOD, "max_gap": 1, "max_backoff": PERIOD, "zero_hold": 4 * PERIOD}
    site = line.site({"plc": keys | {"tags": tags}})
    counted, good = Counter(), 0
    for run in range(8):
        with closing(Cycle(site, resumed=run > 0)) as cycle:
            for _ in range(60):
                if (luck := rng.random()) < 0.02:
                    plant.restart()
                elif luck < 0.05:
                    line.now += rng.uniform(3, 6) * PERIOD
                tick, values = run_cycle(line, cycle)
                for name in values.keys() & {"100", "200", "300"}:
                    address, read_at = divmod(values[name], 65536)
                    assert address == int(name)
                    assert -1 <= read_at - (tick.time - EPOCH) <= 3 * PERIOD
                    good += 1
                counted.update((n, values[n]) for n in values.keys() & {"result", "hourly"})
    assert max(counted.values()) == 1, counted.most_common(3)
    assert not any(value == 0 for _, value in counted)
    assert good > 700 and len(counted) > 40 and min(plant.done.values()) > 5


@SEEDS
def test_a_request_that_fails_costs_no_other_tag_or_unit_its_turn(monkeypatch, seed):
    """In each spell one or two addresses fail in some way, and one unit may be dead."""
    rng, faults, dead = random.Random(seed), {}, set()

    def serve(unit, function, address, count):
        how = faults.get((unit, address))
        if unit in dead or how == "silent":
            return None
        if how == "refused":
            return 0.01, bytes([function | 0x80, rng.choice([1, 2, 3, 4, 6])])
        words = [address + 1] * (count + (how == "long"))
        return 1.5 if how == "late" else 0.01, words_reply(function, words)

    line = VirtualLine(monkeypatch, SCHEMES[seed % 2], serve)
    places = [(unit, address) for unit in (1, 2, 3) for address in range(0, 50, 10)]
    devices = {
        f"unit{unit}": {"unit_id": unit, "period": PERIOD, "max_backoff": PERIOD, "tags": {}}
        for unit, _ in places
    }
    for unit, address in places:
        devices[f"unit{unit}"]["tags"][f"{unit}/{address}"] = {"address": address}
    with closing(Cycle(line.site(devices))) as cycle:
        for _ in range(25):
            kinds = rng.sample(["silent", "silent", "refused", "long", "late"], rng.randint(1, 2))
            faults = dict(zip(rng.sample(places, 2), kinds, strict=False))
            dead = {rng.randint(1, 3)} if rng.random() < 0.3 else set()
            owed = {f"{u}/{a}": a + 1 for u, a in places if (u, a) not in faults and u not in dead}
            for _ in range(rng.randint(1, 6)):
                assert owed.items() <= run_cycle(line, cycle)[1].items(), (faults, dead)
            faults, dead = {}, set()
            for _ in range(2):
                values = run_cycle(line, cycle)[1]
            assert len(values) == len(places)


CAUSES = {  # what goes wrong, and words that must be among the problems
    "device silent": "no reply",
    "device refuses": "the device has failed",
    "one address refused": "no such address",
    "clock frozen": "stands still",
    "clock unreadable": "unreadable",
    "echo refused": "write_function = 16",
    "a fault of ours": "ZeroDivisionError",
}


@SEEDS
def test_whatever_stops_the_work_is_a_problem_with_its_cause_until_it_ends(monkeypatch, seed):
    rng, cause, clock = random.Random(seed), None, 0

    def serve(unit, function, address, count):
        nonlocal clock
        if function == 6:
            echo = bytes([6, *divmod(address, 256), *divmod(count, 256)])
            return 0.01, b"\x86\1" if cause == "echo refused" else echo
        if unit == 2:
            clock = clock if cause == "clock frozen" else int(line.now)
            return 0.01, words_reply(3, [0xFFFF if cause == "clock unreadable" else clock])
        if cause == "device refuses" or (cause == "one address refused" and address):
            return 0.01, b"\x83\4" if cause == "device refuses" else b"\x83\2"
        return None if cause == "device silent" else (0.01, words_reply(3, [7] * count))

    decode = codec.Codec.decode
    monkeypatch.setattr(
        codec.Codec,
        "decode",
        lambda self, words, *more: (
            1 / 0 if cause == "a fault of ours" and words[0] == 7 else decode(self, words, *more)
        ),
    )
    line = VirtualLine(monkeypatch, SCHEMES[seed % 2], serve)
    plc = {"max_backoff": 2, "timeout": 0.1, "tags": {"a": {"address": 0}, "b": {"address": 9}}}
    scan = {"now": {"address": 0}, "echo": {"address": 1, "writable": True}}
    site = line.site(
        {"plc": plc, "scan": {"unit_id": 2, "tags": scan}},
        clock={"tag": "now", "acknowledge": "echo", "poll_period": 0.5},
    )
    with closing(Cycle(site)) as cycle:

        def problems_after(seconds):
            end = line.now + seconds
            while line.now < end and cycle.next(lambda nap: line.pause(nap) and line.now < end):
                cycle.done()
            return cycle.problems()

        for chosen in rng.sample(list(CAUSES), len(CAUSES)):
            cause = None
            assert problems_after(rng.uniform(8, 15)) == []
            cause = chosen
            said = problems_after(rng.uniform(13, 20))
            assert any(CAUSES[cause] in each for each in said), (cause, said)
            assert problems_after(3) == said


def test_a_device_that_check_accepts_gives_every_tag(monkeypatch):
    """Against a device that keeps to the protocol, and to the limits that its site file states."""
    rng, outcomes, keys = random.Random(0), Counter(), {}

    def serve(unit, function, address, count):
        words = count * keys.get("register_bytes", 2) // 2
        if count > keys["max_registers"] or words > 125:
            return 0.01, b"\x83\3"
        return (0.01, words_reply(function, [1] * words)) if unit or line.scheme == "tcp" else None

    line = VirtualLine(monkeypatch, "tcp", serve)
    for _ in range(300):
        line.scheme = rng.choice(SCHEMES)
        value = {"address": 10, "type": rng.choice(["int16", "float32", "int64"])}
        value |= rng.choice(
            [
                {},
                {"scale_factor": "other"},
                {"quality": "other", "quality_good": rng.choice([[], [1]])},
                {"valid": rng.choice([[-1e300, 1e300], [5, 1]])},
            ]
        )
        other = {"address": rng.choice([20, 100, 200]), "type": "uint32", "bit": 0}
        keys = {"unit_id": rng.choice([0, 1, 1, 247]), "max_registers": rng.choice([1, 4, 125])}
        keys |= rng.choice([{}, {}, {"register_bytes": 4}])
        try:
            site = line.site({"plc": keys | {"tags": {"value": value, "other": other}}})
        except InputError:
            outcomes["refused"] += 1
            continue
        with closing(Cycle(site)) as cycle:
            assert run_cycle(line, cycle)[1].keys() == {"value", "other"}, (keys, value, other)
        outcomes["works"] += 1
    assert min(outcomes["works"], outcomes["refused"]) > 50
