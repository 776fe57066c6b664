"""Memory, file handles and the rig's pace, for docs/results.md."""

import re
import time
from pathlib import Path

import numpy as np
import pytest

from hil import assert_passes, run_scenario
from tests.support.agent import Tank, tank_site

pytestmark = pytest.mark.study


def test_the_agents_peak_memory_and_the_pace_of_lock_step():
    record = run_scenario("polymer_feed/grade_transition")
    assert_passes(record)
    pace, peak = record.timing.cycles / record.timing.wall_s, record.timing.memory_peak_mib
    print(f"\nlock-step: {pace:.0f} cycles a second; the agent's peak: {peak} MiB")
    assert peak <= 50


def open_files(pid):
    time.sleep(0.3)  # a checkpoint holds one more for a moment
    return len(list(Path(f"/proc/{pid}/fd").iterdir()))


def test_a_million_cycles_leave_memory_and_file_handles_flat(tmp_path, broker, own, start_agent):
    """Every 50,000 cycles the PLC is power-cycled, the broker restarts and a sensor fails."""
    tank = own(Tank())
    site = tank_site(tmp_path, tank.port, broker.url, gateway="checkpoint_period = 1", period=0.001)
    site.write_text(site.read_text().replace("summary_period = 0.001", "summary_period = 0.05"))
    agent, rows = start_agent(site), []
    for mark in range(50_000, 1_000_001, 50_000):
        tank.close()
        broker.stop()
        time.sleep(1)
        tank = own(Tank(tank.port))
        broker.start()
        for offset, until in ((5, mark - 25_000), (0, mark)):
            tank.offsets["a"] = offset
            while (status := agent.status())["cycle"]["count"] < until:
                time.sleep(1)
        # The heap alone: resident memory also grows when a rare path pages in more of a library.
        heap = (
            int(
                re.search(
                    r"RssAnon:\s*(\d+)", Path(f"/proc/{agent.process.pid}/status").read_text()
                )[1]
            )
            / 1024
        )
        handles = min(open_files(agent.process.pid) for _ in range(3))
        rows.append(
            (
                mark,
                status["memory_mib"],
                round(heap, 2),
                handles,
                status["devices"]["plc"]["polls"],
                status["outbox"]["seq"],
            )
        )
        print(*rows[-1], flush=True)
    _, memory, heap, handles, _, _ = np.array(rows[1:]).T
    print(
        f"after 100,000 cycles: {memory.min()} to {memory.max()} MiB, heap {heap.min()} to "
        f"{heap.max()}"
    )
    assert np.ptp(heap) < 1
    assert memory.max() <= 50
    assert np.ptp(handles) == 0
