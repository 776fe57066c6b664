"""Runs the README and the tutorials as they are written, but for two ports and a shorter suite."""

import re

from hil.broker import free_port
from tests.support.tutorial import running, script_of


def output_of(script, folder):
    with running(script, folder) as shell:
        status = shell.wait(1200)
    output = (folder / "output").read_text()
    assert status == 0, output
    return output


def test_the_readme_finds_the_fans_failure_by_command_and_in_python(tmp_path):
    output = output_of(script_of("../README.md")[0], tmp_path)
    assert output.count("It found 1 of 1 event") == output.count("better than the last lab") == 2


def test_the_dryer_goes_from_an_export_to_a_promoted_shadow(tmp_path, broker):
    port, heard = free_port(), broker.subscribe()
    script, shown = script_of("tutorial.md", port, broker.port)
    script = script.replace("plantwatch hil suite ", "plantwatch hil suite/*Fan_Current-biased* ")
    # A reader is slower than a script, and would find the simulator and the agent up.
    for ready in (f"(: </dev/tcp/127.0.0.1/{port}) 2>&-", "plantwatch status site.toml"):
        script = script.replace("sleep 5", f"until {ready}; do sleep .2; done", 1)
    output = output_of(script, tmp_path)
    assert all(line in output for line in shown)
    assert "better than the last lab" in output and "1 PASS, 0 FAIL, 0 ERROR" in output
    assert 2.5 < float(re.search(r"The alarm came ([\d.]+)d before", output)[1]) < 4
    assert list(tmp_path.glob("suite/*-moisture-accuracy.toml"))
    assert heard.event("shadow_promoted")["asset"] == "moisture"
    estimates = [own["values"]["value"]["last"] for own in heard.of("summary") if own["values"]]
    assert estimates and all(3 < estimate < 10 for estimate in estimates)


def test_python_finds_the_failure_and_writes_one_site(tmp_path):
    output = output_of(script_of("tutorial-python.md")[0], tmp_path)
    assert 2.5 < float(re.search(r"fan bearing: warned ([\d.]+) days", output)[1]) < 4
    site = (tmp_path / "site.toml").read_text()
    assert "[assets.moisture]" in site and "[assets.dryer]" in site


def test_one_model_of_six_pumps_points_at_the_worn_one(tmp_path):
    output = output_of(script_of("tutorial-machines.md")[0], tmp_path)
    shares = dict(re.findall(r"^(pump_\w+):\n.*?stood for ([\d.]+)%", output, re.MULTILINE))
    assert float(shares.pop("pump_P104")) > 40 and all(float(own) < 5 for own in shares.values())
    assert "pumps/site.toml is valid" in output
