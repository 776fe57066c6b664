"""Random sites through dead sensors, stops, restarts, clock steps, reloads, deployments and a full
disk. Whatever happens:

1. A derived value is no better than its sources, and is good for as long as they are.
2. A controller writes only on live readings.
3. Nothing that happens to another asset costs a loop a write, or changes its cycle.
4. A reload, a deployment or a roll-back changes only what it names.
5. A trial passes only an asset that has had real data.
6. What is acknowledged is stored, and the state directory is bounded.

The PLC's clock makes time here, so a delay in real time is the matter of other tests.
"""

import math
import random
import signal
from collections import Counter, defaultdict

import pytest

from tests.support.lag_assets import FAMILIES, LEVEL, NOISE_SD, switching_model
from tests.support.lockstep import Gateway
from tests.support.random_site import SILENT_AFTER, Oracle, RandomSite

DAY, TRIAL_STEPS = 86_400, 20
RECOVERY = 4  # cycles in which a value must be good again, once its sources are
MOST_STORED_FILES = 3 * len(FAMILIES) + 10


class Story:
    """Plays the plant, and files what it sees go wrong under the invariant that it breaks."""

    def __init__(self, seed, folder, broker, own):
        self.rng = random.Random(seed)
        self.site = own(RandomSite(self.rng, folder, broker))
        self.gateway = own(Gateway(self.site.path, self.site.plc, broker, self.site.port))
        self.oracle, self.broken, self.seen = Oracle(self.site), defaultdict(list), Counter()
        self.time, self.clock_offset, self.doing = 0, 1.7e9, "starting"
        self.dead, self.on, self.permit, self.full = set(), True, True, False
        self.good_for, self.fed = Counter(), Counter()  # cycles in a row; cycles since deployed
        self.distrusted = set()  # assets and sensors that a sensor test has put out, by chance
        self.wrote, self.on_trial, self.roll_back_to = False, set(), None
        self.lab_results, self.accepted, self.lab_register = Counter(), [], 5.001
        self.gateway.start()

    def expect(self, invariant, holds, what):
        self.seen[invariant] += 1
        if not holds:
            self.broken[invariant].append(f"at {self.time} s, {self.doing}: {what}")

    def run(self, cycles):
        for _ in range(cycles):
            self.time += 1
            readable = self._scan()
            wrote = "demand" in self.gateway.cycle(self.time + self.clock_offset)
            self.oracle.observe(self.time, readable, () if self.on else self.site.stopping)
            for event in self.gateway.events():
                self._judge_event(event)
            self._judge_loop(wrote, readable)
            self._judge_served()

    def _scan(self):
        """Sets the registers, and returns the tags that can be read as good."""
        site, readable = self.site, set()
        values = {tag: self.rng.gauss(LEVEL, NOISE_SD) for tag in site.transmitters}
        values |= {tag: LEVEL for tag in values if tag.endswith("_u")}
        values |= {"valve": LEVEL, "sp": LEVEL, "permit": self.permit, "on": self.on}
        values |= {"share": 1, "count": 1, "healthy": 1 + ("share" in self.dead)}
        for tag, value in (values | {"lab": self.lab_register}).items():
            device = next(device for device in site.devices.values() if tag in device.tags)
            device[tag] = math.nan if tag in self.dead - {"share"} else value
            if not device.dead and tag not in self.dead:
                readable.add(tag)
        return readable

    def _judge_event(self, event):
        asset, kind, detail = event
        if kind == "alarm" and "stopped giving" not in detail and asset != "hx":
            self.distrusted.add(asset)
        elif kind == "device_up":
            self.expect(4, not self.site.devices[detail.split()[0]].dead, detail)
        elif kind in ("checkpoint_set_aside", "part_restarted"):
            self.expect(
                4, "deploy" in self.doing or "roll_back" in self.doing or self.on_trial, detail
            )
        elif kind == "lab_result":
            self.lab_results[value := detail.split()[3]] += 1
            self.expect(4, self.lab_results[value] == 1, f"again, {detail}")
        elif kind == "deploy_confirmed":
            for name in [name for name in self.on_trial if name in detail]:
                self.expect(5, self.fed[name] >= TRIAL_STEPS - 1, f"on no data, {detail}")
                self.on_trial.remove(name)
        elif kind == "deploy_undone" and "rolled back" not in detail:
            self.expect(6, self.on_trial, f"after its confirmation, {detail}")
            self.on_trial, self.roll_back_to = set(), None
            self.good_for.clear()

    def _judge_loop(self, wrote, readable):
        sensed = not readable.isdisjoint(self.site.loop_sensors)
        live = sensed and self.permit and {"valve", "sp", "permit"} <= readable
        if wrote:
            self.expect(2, live, "a write on no live reading")
        if self.wrote and live and "fused" not in self.distrusted:
            self.expect(3, wrote, "the loop missed a write")
        self.wrote = wrote

    def _judge_served(self):
        oracle, names = self.oracle, self.site.served
        for name in FAMILIES:
            self.fed[name] += not oracle.must_be_bad(f"{name}.")
        for name, value in zip(names, self.gateway.served(len(names)), strict=True):
            self.good_for[name] = self.good_for[name] + 1 if oracle.must_be_good(name) else 0
            behind = oracle.behind(name)
            if oracle.must_be_bad(name):
                self.expect(1, math.isnan(value), f"{name} outlives its sources")
            elif self.good_for[name] > RECOVERY * bool(behind) and not behind & self.distrusted:
                self.expect(1, math.isfinite(value), f"{name} is not served")
                if name == "switching.mode" and self.good_for[name] > 12 and math.isfinite(value):
                    self.expect(4, value == 1, f"a clean plant has the code {value:g}")

    def interrupt(self):
        """After this, values may need a few cycles to return, and the loop to take over again."""
        self.good_for.clear()
        self.wrote = False

    def kill_sensors(self):
        asset = self.rng.choice([*FAMILIES, "loop"])
        own = [t for t in self.site.transmitters if t.startswith("y" if asset == "loop" else asset)]
        self.dead |= {*self.rng.sample(own, self.rng.randint(max(1, len(own) - 1), len(own)))}
        self.dead |= {*self.rng.sample(["share", "sp", "permit", "", "", "", ""], 1)}

    def kill_the_loops_sensors(self):
        self.repair()
        self.run(8)  # in which it takes over
        self.dead |= set(self.site.loop_sensors)

    def deploy_blind(self):
        """Nothing that happens before a repair can show that the package works."""
        self.dead |= set(self.site.transmitters)
        self.run(SILENT_AFTER + 2)
        self.deploy(self.rng.choice(["soft", "soft", *FAMILIES]))
        self.run(TRIAL_STEPS)

    def kill_device(self):
        self.rng.choice([self.site.field, self.site.analyser]).dead = True

    def stop_plant(self):
        self.on = False

    def repair(self):
        self.dead, self.on = set(), True
        self.site.field.dead = self.site.analyser.dead = False
        self.permit = False  # which re-arms the loop
        self.run(1)
        self.permit = True

    def restart(self):
        self.free_disk()
        self.gateway.stop(signal.SIGTERM)
        self.time += self.rng.choice([0, 5, DAY])
        self._start_again()

    def _start_again(self):
        self.interrupt()
        self.gateway.start()
        self.full = False

    def step_clock(self):
        if (step := self.rng.choice([-DAY, -7, 3600])) > 0:
            self.time += step  # a PLC's clock that jumps is one that ran while we stood still
        else:
            self.clock_offset += step
        self.interrupt()

    def reload(self):
        self.site.assets[self.rng.choice(FAMILIES)]["description"] = f"as of {self.time}"
        if self.rng.random() < 0.3:
            self.site.field.add(f"spare_{self.time}")
            self.interrupt()
        self.site.write()
        self.gateway.reload()

    def deploy(self, name=None):
        """A refit of one asset. Some have other codes, or a period that jitter has shortened."""
        name = name or self.rng.choice([*FAMILIES, "fusion", "switching", "soft"])
        table = self.site.assets[name] | {"mode_hold": 6 + self.time}
        if name == "fusion":
            table |= {"process_variance": 0.01 + 1e-9 * self.time, "period": 0.992}
        names = [*filter(None, [table.get("model_file"), table.get("diagnosis", {}).get("file")])]
        files = {file: (self.site.path.parent / file).read_bytes() for file in names}
        if name == "switching":
            files["switching.json"] = switching_model(modes=("fouled", "clean")).encode()
        before = self.gateway.status()["setup_hash"]
        if self.gateway.deploy(assets={name: table}, files=files):
            self.expect(6, not self.full, "a package was taken on a full disk")
            self.on_trial.add(name)
            self.fed[name], self.roll_back_to = 0, (name, before, self.site.path.read_text())
            self._restarted(name)
        self.expect(3, self.gateway.status()["cycle"]["period"] == 1, "the cycle has changed")

    def _restarted(self, asset):
        for name in self.site.served:
            if asset in self.oracle.behind(name):
                self.good_for[name] = 0

    def roll_back(self):
        if self.roll_back_to and not self.full and self.gateway.deploy(roll_back=True):
            (name, before, text), self.roll_back_to = self.roll_back_to, None
            if text == self.site.path.read_text():
                now = self.gateway.status()["setup_hash"]
                self.expect(4, now == before, "the roll-back left another site")
            self.run(1)
            self.on_trial.discard(name)
            self._restarted(name)

    def new_lab_result(self):
        self.lab_register = round(self.lab_register + 0.001, 3)

    def tell_and_crash(self):
        """The result is acknowledged or refused, and then the power fails."""
        value = round(4.9 + 0.001 * len(self.accepted), 3)
        drawn = self.time + self.clock_offset
        answer = self.gateway.tell(command="lab", asset="fusion", value=value, sampled_at=drawn)
        self.accepted.append(f"{value:g}" if answer["kind"] == "command_accepted" else None)
        if self.full:  # what was counted since the last checkpoint cannot be known after a crash
            self.lab_results.clear()
            self.accepted[:-1] = [None] * (len(self.accepted) - 1)
        self.gateway.stop(signal.SIGKILL)
        self._start_again()

    def fill_disk(self):
        self.gateway.fill_disk(True)
        self.full = True

    def free_disk(self):
        self.gateway.fill_disk(False)
        self.full = False

    def play(self, rounds):
        """Every kind of trouble comes once in each round."""
        acts = [
            self.kill_sensors, self.kill_the_loops_sensors, self.kill_device, self.stop_plant,
            self.repair, self.repair, self.repair, self.restart, self.step_clock, self.reload,
            self.deploy, self.deploy_blind, self.roll_back, self.new_lab_result,
            self.tell_and_crash, self.fill_disk, self.free_disk,
        ]  # fmt: skip
        self.run(12)
        for _ in range(rounds):
            for act in self.rng.sample(acts, len(acts)):
                self.doing = f"after {act.__name__}"
                act()
                self.run(self.rng.choice([2, 8, 14, 24]))
        self.doing = "at the end"
        self.free_disk()
        self.repair()
        self.run(TRIAL_STEPS + 10)
        for value in filter(None, self.accepted):
            self.expect(
                6, f"lab_result: the lab result {value} " in self.gateway.log, f"{value} is lost"
            )
        stored = [path.name for path in self.gateway.state.rglob("*") if path.is_file()]
        stored = [name for name in stored if not name.endswith(".history")]
        self.expect(6, len(stored) <= MOST_STORED_FILES, f"the state directory holds {stored}")


def check(seed, rounds, folder, broker, own):
    story = Story(seed, folder, broker, own)
    story.play(rounds)
    (folder / "agent.log").write_text(story.gateway.log)
    broken = [f"invariant {n} {what}" for n in sorted(story.broken) for what in story.broken[n][:2]]
    assert not broken, "\n".join(broken)
    return story.seen


@pytest.mark.parametrize("seed", [0, 3])
def test_the_invariants_hold_on_a_random_site(seed, tmp_path, broker, own):
    seen = check(seed, 1, tmp_path, broker, own)
    assert seen.keys() >= {1, 2, 3, 4, 6}


@pytest.mark.study
@pytest.mark.parametrize("seed", range(100, 120))
def test_the_invariants_hold_on_many_sites_for_longer(seed, tmp_path, broker, own):
    print(check(seed, 3, tmp_path, broker, own))
