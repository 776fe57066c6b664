"""A soft sensor on a real agent, over Modbus and MQTT, across a restart."""

import csv
import queue
from dataclasses import replace

import numpy as np
import pytest

from edge_agent.common.tidy_log import parse_time
from simulators.registers import Register
from simulators.server import Listen, ModbusServer
from tests.support.soft import edited, kiln, kiln_fit, log_of, write
from tests.support.system import until
from tools.cli import main
from tools.fit.moments import held

EPOCH = 1_700_000_040.0
SITE = """
[gateway]
site = "works"
id = "gw"
[mqtt]
url = "{url}"
summary_period = 60
[clock]
tag = "clock"
acknowledge = "echo"
poll_period = 0.002
[assets.kiln]
estimator = "soft"
period = 60
model_file = "model.json"
reference = {{ tag = "lab", sampled_at = "drawn", max_delay = 1200 }}
[devices.plc]
url = "tcp://127.0.0.1:{port}"
period = 60
timeout = 20
[devices.plc.tags]
"""


def test_the_gateway_and_a_replay_agree_across_a_restart(tmp_path, own, broker, start_agent):
    log = edited(log_of(*kiln(2, 120)), ["lab"], [34], lambda lab: 10 * lab)
    log = edited(log, ["drawn"], slice(None), lambda drawn: drawn + EPOCH)
    # The sample of row 60 is at the lab while the agent is away, and the last stays in its register.
    rows = np.r_[:62, 67:120]
    log = replace(log, time=log.time[rows] + EPOCH, values=held(log.values)[rows])
    tags, echoes = (*log.tags, "clock", "echo"), queue.Queue()
    registers = [
        Register(tag, 4 * i, "float64", writable=tag == "echo") for i, tag in enumerate(tags)
    ]
    plc = own(ModbusServer(Listen(port=0), {1: registers}, lambda _, value: echoes.put(value)))
    (site := tmp_path / "site.toml").write_text(
        SITE.format(url=broker.url, port=plc.port)
        + "".join(
            f'{register.signal} = {{ address = {register.address}, type = "float64", writable = {str(register.writable).lower()} }}\n'
            for register in registers
        )
    )
    (tmp_path / "model.json").write_bytes(kiln_fit().model.files["model.json"])
    heard = broker.subscribe()
    for part in (log.part(slice(62)), log.part(slice(62, None))):
        agent = None
        for time, values in part.rows(log.tags):
            plc.publish(values | {"clock": time})
            agent = agent or start_agent(site)
            while echoes.get(timeout=120) != time:
                pass
        until(lambda time=time: any(summary["time"] == time for summary in heard.of("summary")))
        assert agent.stop() == 0

    out = tmp_path / "estimates.csv"
    assert (
        main(["replay", str(site), str(write(log, tmp_path / "log.csv")), "--out", str(out)]) == 0
    )
    replayed = {
        parse_time(row["time"]): (float(row["kiln.value"]), float(row["kiln.value.sd"]))
        for row in csv.DictReader(out.read_text().splitlines())
    }
    summaries = {summary["time"]: summary for summary in heard.of("summary")}
    published = {time: summary["values"]["value"] for time, summary in summaries.items()}
    assert {
        time: (summary["last"], summary["sd"]) for time, summary in published.items()
    } == replayed

    results = {event["seq"]: event for event in heard.of("event") if event["kind"] == "lab_result"}
    results = list(results.values())
    assert [event["sampled_at"] - EPOCH for event in results] == list(range(0, 7200, 600))
    assert [event["reason"] for event in results] == ["used"] * 3 + ["rejected"] + ["used"] * 8
    assert all(event["expected"] == replayed[event["sampled_at"]][0] for event in results)
    errors = [event["expected"] - event["value"] for event in results if event["reason"] == "used"]
    lab = summaries[log.time[-1]]["lab"]
    assert (lab["of"], lab["results"], results[0]["source"]) == ("value", 11, "value")
    assert lab["rmse"] == pytest.approx(np.sqrt(np.mean(np.square(errors))))
    assert lab["rmse"] < lab["last_lab_rmse"]
