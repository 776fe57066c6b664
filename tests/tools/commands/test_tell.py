"""Lab results to a real agent by `tell`: one at a time, and from the lab's own file."""

import shutil
import time
from datetime import datetime, timedelta, timezone

import pytest

from edge_agent.assets.commands import carry_out, parse
from edge_agent.state.lab_ledger import MOST_RESULTS, LabLedger, lab_ledgers
from edge_agent.uplink.messages import encode
from tests.support.agent import Tank, tank_site
from tests.support.deployments import FUSION, Gateway
from tests.support.system import ROOT, plantwatch, until
from tools.cli import main

INDIA = timezone(timedelta(hours=5.5))
LAB = """
reference = { tag = "Temp", variance = 0.01, max_delay = "1min", from_command = true }
common_error = { variance = 0.1, time = "1h" }
[assets.tank.limits]
hot = { high = 25, priority = "high" }
"""
FLAGS = ("--sampled-at", "Sampled", "--zone", "+05:30")


@pytest.fixture
def gateway(tmp_path, own, broker, start_agent, capsys):
    class Teller:
        site = tank_site(tmp_path, own(Tank()).port, broker.url, more=LAB)
        heard = broker.subscribe()

        def start(self):
            self.agent = start_agent(self.site)
            self.agent.status()
            self.heard.more_summaries(2)

        def tell(self, *arguments, status=0):
            assert main(["tell", str(self.site), *map(str, arguments)]) == status
            return "".join(capsys.readouterr())

        def tell_file(self, results, flags=FLAGS, status=0):
            """As a LIMS writes it: local times, a row for each test, and decimal commas."""
            lines = ["Sampled;Test;Result"]
            for drawn, value in results.items():
                stamp = datetime.fromtimestamp(drawn, INDIA).strftime("%Y-%m-%d %H:%M:%S.%f")
                lines += [f"{stamp};pH;7,1", f"{stamp};Temp;{value.replace('.', ',')}"]
            (path := tmp_path / "lims.csv").write_text("\n".join(lines))
            return self.tell("lab", "tank", "--lab", path, *flags, status=status)

        def outcomes(self, count):
            def found():
                events = {e["seq"]: e for e in self.heard.of("event") if e["kind"] == "lab_result"}
                return len(events) >= count and [(e["value"], e["reason"]) for e in events.values()]

            return until(found)

        def moment(self):
            """One that the agent has seen."""
            drawn = round(time.time(), 3)
            self.heard.more_summaries(2)
            return drawn

    return Teller()


def test_a_file_told_again_and_again_gives_each_result_once(gateway):
    file = {time.time() - 86400 * days: "20.5" for days in range(1, 40)}
    assert "no agent is running" in gateway.tell_file(file, status=1)
    gateway.start()
    first, second = gateway.moment(), gateway.moment()
    file |= {first: "20.1", second: "20.2"}
    assert "give --zone" in gateway.tell_file(file, flags=FLAGS[:2], status=2)
    assert "2 new, 39 too old to use" in gateway.tell_file(file)
    assert "0 new, 2 sent before" in gateway.tell_file(file)
    gateway.outcomes(2)

    gateway.tell("withdraw", "tank", "--sampled-at", first)
    gateway.outcomes(3)
    gateway.agent.stop()
    gateway.start()
    gateway.tell("lab", "tank", 20.15, "--sampled-at", third := gateway.moment())
    file |= {second: "20.3", third: "20.15", time.time() + 3600: "20.4"}
    said = gateway.tell_file(file, status=1)
    assert "in place of 20.2" in said and "check the file's zone" in said
    assert "1 new, 2 sent before, 39 too old to use, 1 left for the next time" in said
    assert gateway.outcomes(6) == [
        (20.1, "used"), (20.2, "used"), (20.1, "withdrawn"),
        (20.15, "used"), (20.2, "withdrawn"), (20.3, "used"),
    ]  # fmt: skip


def test_a_mistake_is_held_and_a_confirmed_step_raises_the_limits_alarm(gateway):
    gateway.start()
    assert "missing value" in gateway.tell("lab", "tank", -9999)
    assert "max_delay is 1min" in gateway.tell("lab", "tank", 20, "--sampled-at", time.time() - 90)
    assert "expired" in gateway.tell("lab", "tank", 20, "--expires", "2001-01-01T00:00Z", status=1)
    result = ("lab", "tank", 201, "--sampled-at", gateway.moment())
    assert "decimal point" in gateway.tell(*result)
    gateway.agent.status(lambda status: "unconfirmed" in str(status["alarms"]))
    gateway.tell(*result, "--confirm", "--expires", "10min")
    status = gateway.agent.status(lambda status: "hot" in str(status["alarms"]))
    assert [(a["source"], a["priority"]) for a in status["alarms"]["tank"]] == [("hot", "high")]
    assert "limit of 25 (high priority)" in plantwatch("status", gateway.site, status=1)


def test_a_deployed_asset_that_the_site_file_lacks_is_told_as_any_other(tmp_path, own, capsys):
    deployed = own(Gateway(tmp_path))
    deployed.deploy(assets={"added": FUSION | {"reference": FUSION["reference"] | {"delay": 600}}})
    deployed.run(1)
    heard = []

    def obey(request):
        heard.append(command := parse(request))
        return encode(carry_out(command, deployed.assets, time.time()), "json")

    deployed._state.obey_with(obey)
    assert main(["tell", str(deployed.site), "withdraw", "added", "--sampled-at", "7"]) == 1
    assert "no lab result from 1970-01-01T00:00:07Z" in capsys.readouterr().err
    assert main(["tell", str(deployed.site), "lab", "added", "40"]) == 0
    assert time.time() - heard[-1].sampled_at == pytest.approx(600, abs=60)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("lab tank", "or --lab FILE"),
        ("lab tank 20 --lab lims.csv", "not for --lab"),
        ("lab tank 20 --zone UTC", "--zone needs --lab"),
        ("lab tnk --lab lims.csv", "did you mean 'tank'"),
        ("lab tank --lab absent.csv", "absent.csv"),
        ("withdraw tank", "needs --sampled-at"),
        ("withdraw tank --lab lims.csv", "--lab goes with lab"),
    ],
)
def test_flags_that_cannot_work_are_refused(tmp_path, capsys, arguments, said):
    site = tank_site(tmp_path, 5502, "mqtt://127.0.0.1:1883", more=LAB)
    assert main(["tell", str(site), *arguments.split()]) == 2
    assert said in capsys.readouterr().err


def test_the_ledger_is_bounded_and_what_it_forgets_is_never_sent_again():
    ledger = LabLedger(since=0.0)
    for drawn in range(MOST_RESULTS + 5):
        ledger.record(float(drawn), 1.0)
    assert (len(ledger.results), ledger.since) == (MOST_RESULTS, 5.0)


def test_a_stored_ledger_opens(tmp_path):
    shutil.copy(ROOT / "tests/formats/v3/lab_ledger.json", tmp_path)
    with lab_ledgers(tmp_path) as ledgers:
        assert ledgers == {"nox": LabLedger(1772428500.0, {1772435700.25: 64.2})}
