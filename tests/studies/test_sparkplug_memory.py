"""What Sparkplug adds to the agent's memory, for docs/results/imports.md."""

import pytest

from tests.support.agent import Tank, tank_site

pytestmark = pytest.mark.study


def test_what_sparkplug_adds_to_the_agents_memory(tmp_path, broker, own, start_agent):
    tank, memory = own(Tank()), {}
    tables = {
        "without": "",
        "connected": '[sparkplug]\ngroup = "works"',
        "1 MiB of backlog, full": '[sparkplug]\ngroup = "works"\nprimary_host = "absent"\nbacklog_mib = 1',
    }
    for number, (name, table) in enumerate(tables.items()):
        (folder := tmp_path / str(number)).mkdir()
        site = tank_site(folder, tank.port, broker.url, more=table, period=0.002)
        site.write_text(site.read_text().replace("summary_period = 0.002", "summary_period = 5"))
        agent = start_agent(site)
        for _ in range(0, 12_000, 500):
            count = agent.status()["cycle"]["count"]
            status = agent.status(
                lambda status, count=count: status["cycle"]["count"] > count + 500
            )
            if "backlog" not in table or "backlog is full" in str(status.get("problems")):
                break
        else:
            pytest.fail("the backlog never filled")
        memory[name] = status["memory_mib"]
        print(f"\n{name}: {memory[name]} MiB after {status['cycle']['count']} cycles")
        agent.close()
    assert memory["connected"] - memory["without"] < 4
    assert memory["1 MiB of backlog, full"] - memory["connected"] < 1.5
