"""Runs docs/your-own-plant.md as it is written, but for two ports and a shorter suite."""

import re

from hil.broker import free_port
from tests.support.system import until
from tests.support.tutorial import running, script_of


def test_the_tutorial_goes_from_an_export_to_a_running_site(tmp_path, broker):
    port, heard = free_port(), broker.subscribe()
    script, shown = script_of("your-own-plant.md", tmp_path, port, broker)
    script = re.sub("plantwatch hil .*", r"rm suite/*-{gc2,model}-*; \g<0> || [ $? = 1 ]", script)
    # A reader is slower than a script, and would find the simulator and the agent up.
    script = script.replace(
        " &\n", f" &\nuntil (: </dev/tcp/127.0.0.1/{port}) 2>&-; do sleep .1; done\n", 1
    )
    with running(script, tmp_path) as shell:
        assert shell.wait(900) == 0, (tmp_path / "output").read_text()
        assert 11 < until(lambda: heard.of("summary"))[0]["values"]["value"]["last"] < 13
    said = [line.split() for line in (tmp_path / "output").read_text().splitlines()]
    rows = [line.split() for line in shown.splitlines()[2:] if not re.search("gc2|model", line)]
    assert len(rows) == 7
    for row in rows:  # its last figures may move with the fit
        assert row[:-3] in [each[:-3] for each in said], row
    assert "9 PASS, 1 FAIL, 0 ERROR" in (tmp_path / "output").read_text()
