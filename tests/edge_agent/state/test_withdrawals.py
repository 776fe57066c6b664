"""A lab result that was taken back is in no export of the history."""

import shutil

import pandas as pd
import pytest

from edge_agent.state.history import History
from edge_agent.state.withdrawals import WithdrawnResult, read_withdrawals
from tests.support.lab_bench import Bench
from tests.support.lag_assets import LEVEL
from tests.support.system import ROOT
from tools.cli import main

GATEWAY = '\n[gateway]\nsite = "s"\nid = "g"\nstate_dir = "state"\nhistory_mib = 1\n'


class Kept:
    """An asset whose cycles and commands go to a history, as the gateway's do."""

    def __init__(self, folder, registers):
        timed = {"sampled_at": "drawn"} if "drawn" in registers else {}
        self.bench, self._registers = Bench(folder, "fusion", timed), registers
        self.folder = folder / "state/history"
        self.folder.parent.mkdir()
        self.restart()

    def restart(self):
        self.history = History(
            self.folder, 2**20, ["a", "b", *self._registers], {"x": ("lab", "drawn")}
        )

    def run(self, steps, **values):
        values = {tag: values[tag] for tag in self._registers if tag in values}
        for _ in range(steps):
            self.bench.run(**values)
            self.history.take(
                self.bench.now, {"a": LEVEL} | values, [self.bench.engine.latest["x"]]
            )

    def tell(self, command, **keys):
        answer = self.bench.tell(command, **keys)
        assert answer.kind == "command_accepted"
        if command == "lab":
            self.history.take_lab_result("x", answer.value, answer.sampled_at)

    def exported(self, *flags):
        self.history.close()
        site, out = self.bench.folder / "gateway.toml", self.bench.folder / "log.csv"
        site.write_text((self.bench.folder / "site.toml").read_text() + GATEWAY)
        assert main(["history", str(site), "--out", str(out), *flags]) == 0
        return pd.read_csv(out)["lab"].dropna().unique().tolist()


@pytest.mark.parametrize("registers", [(), ("lab",), ("lab", "drawn")])
def test_a_withdrawn_result_is_left_out_however_it_came_and_across_a_restart(
    tmp_path, registers, capsys
):
    kept = Kept(tmp_path, registers)
    kept.run(10)
    for value in (5.1, 5.2, 5.3):
        drawn = kept.bench.now + 1
        kept.run(3, lab=value, drawn=drawn)
        if not registers:
            kept.tell("lab", value=value, sampled_at=drawn)
        kept.run(2, lab=value, drawn=drawn)
        if value == 5.2:
            kept.tell("withdraw", sampled_at=drawn)
            kept.run(1, lab=value, drawn=drawn)
            kept.history.close()
            kept.restart()
        kept.run(5, lab=value, drawn=drawn)
    assert kept.exported() == [5.1, 5.3]
    assert "left out 1 withdrawn or corrected lab result" in capsys.readouterr().out


def test_a_corrected_result_gives_way_and_one_that_is_sent_again_stands(tmp_path):
    kept = Kept(tmp_path, ())
    kept.run(10)
    first, second = kept.bench.now - 4, kept.bench.now - 2
    for command, keys in (
        ("lab", {"value": 51.0, "sampled_at": first}),
        ("lab", {"value": 5.1, "sampled_at": first}),
        ("lab", {"value": 5.2, "sampled_at": second}),
        ("withdraw", {"sampled_at": second}),
        ("lab", {"value": 5.2, "sampled_at": second}),
    ):
        kept.tell(command, **keys)
        kept.run(2)
    assert kept.exported() == [5.1, 5.2]


def test_a_damaged_list_costs_no_row_and_is_warned_of(tmp_path, capsys):
    kept = Kept(tmp_path, ("lab",))
    kept.run(5, lab=5.1)
    kept.history.flush()
    (kept.folder / "withdrawn.json").write_text("{")
    kept.restart()
    assert kept.exported() == [5.1]
    assert "withdrawn.json: cannot be read" in capsys.readouterr().err


def test_the_first_version_of_the_list_still_reads(tmp_path):
    shutil.copy(ROOT / "tests/formats/v3/withdrawn.json", tmp_path)
    assert read_withdrawals(tmp_path) == [WithdrawnResult(("lab", "drawn"), 51.0, 100.0, 160.0)]


def with_a_slip(folder, registers):
    """Its register has held 5.1, and now holds 52. Returns when that was drawn, too."""
    kept = Kept(folder, registers)
    first = kept.bench.now + 11
    kept.run(10)
    kept.run(5, lab=5.1, drawn=first)
    drawn = kept.bench.now + 1
    if "drawn" in registers:
        kept.run(1, lab=52.0, drawn=first)  # polled between the writing of the value and its time
    kept.run(5, lab=52.0, drawn=drawn)
    return kept, drawn


def test_a_corrected_result_that_stands_in_its_register_does_not_return_at_a_restart(tmp_path):
    kept, drawn = with_a_slip(tmp_path, ("lab",))
    kept.tell("lab", value=5.2, sampled_at=drawn)
    kept.run(3, lab=52.0)
    kept.history.close()
    kept.restart()
    kept.run(3, lab=52.0)
    assert kept.exported() == [5.1, 5.2]


@pytest.mark.parametrize("registers", [("lab",), ("lab", "drawn")])
def test_a_withdrawn_result_is_left_out_wherever_the_export_starts(tmp_path, registers):
    kept, drawn = with_a_slip(tmp_path, registers)
    kept.tell("withdraw", sampled_at=drawn)
    kept.run(6, lab=52.0, drawn=drawn)
    kept.run(2, lab=5.3, drawn=kept.bench.now)
    assert kept.exported("--from", str(kept.bench.now - 4)) == [5.3]
    assert kept.exported() == [5.1, 5.3]


def test_a_damaged_list_is_kept_and_warned_of_after_the_next_withdrawal_too(tmp_path, capsys):
    kept, drawn = with_a_slip(tmp_path, ("lab",))
    kept.history.flush()
    (kept.folder / "withdrawn.json").write_text("{")
    kept.restart()
    kept.tell("withdraw", sampled_at=drawn)
    kept.run(2, lab=52.0)
    assert kept.exported() == [5.1]
    assert (kept.folder / "withdrawn.json.aside-1").read_text() == "{"
    assert "withdrawn.json.aside-1: could not be read" in capsys.readouterr().err
