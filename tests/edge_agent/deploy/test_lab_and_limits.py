"""What a deployment does to an asset's lab results and limits."""

from edge_agent.assets.commands import carry_out
from edge_agent.uplink.messages import LabCommand, WithdrawCommand
from tests.support.deployments import FUSION, OTHERS, Gateway

SITES_OWN = 'unit = "m"\npriority = "high"\nlimits.full = { high = 30 }'


def test_a_new_model_keeps_the_sites_limits_and_takes_no_result_twice(tmp_path, own):
    gateway = own(Gateway(tmp_path, OTHERS.replace('unit = "m"', SITES_OWN)))

    def tell(kind, **keys):
        return carry_out(kind(asset="tank", **keys), gateway.assets, gateway.time)

    gateway.run(5)
    tell(LabCommand, value=40.1, sampled_at=3)
    gateway.run(1)
    tell(LabCommand, value=40.2, sampled_at=5)  # it is still waiting when the model changes
    assert "deploy_applied" in gateway.deploy(assets={"tank": FUSION})
    gateway.run(3)
    assert [(a.source, a.priority) for a in gateway.assets["tank"].alarms] == [("full", "high")]
    assert tell(LabCommand, value=40.1, sampled_at=3).cause == "repeat"
    assert tell(LabCommand, value=40.3, sampled_at=3).cause == "too_late"
    assert tell(WithdrawCommand, sampled_at=3).kind == "command_refused"
    tell(LabCommand, value=40.4, sampled_at=8)
    gateway.run(1)
    gateway.restart()
    tell(WithdrawCommand, sampled_at=8)
    gateway.run(1)
    assert [(event.value, event.cause or event.reason) for event in gateway.events("lab_result")] == [
        (40.1, "used"), (40.2, "too_old"), (40.4, "used"), (40.4, "withdrawn"),
    ]  # fmt: skip


def test_a_limit_that_is_edited_after_a_deployment_goes_before_the_packages(tmp_path, own):
    gateway = own(Gateway(tmp_path, OTHERS.replace('unit = "m"', SITES_OWN)))
    sent = FUSION | {"limits": {"full": {"high": 50}}, "priority": "low"}
    gateway.deploy(assets={"tank": sent})
    gateway.run(25)
    assert gateway.assets["tank"].alarms == ()
    gateway.edit("high = 30", "high = 35")
    gateway.restart()
    gateway.run(1)
    tank = gateway.assets["tank"]
    assert [(a.detail, a.priority) for a in tank.alarms] == [
        ("value is over its limit of 35", "low")
    ]
    assert tank.config.process_variance == 0.5


def test_a_deployed_model_stays_and_watches_the_lab_once_the_site_file_asks_it_to(tmp_path, own):
    gateway = own(Gateway(tmp_path))
    gateway.deploy()
    gateway.edit("from_command = true", "from_command = true, silent_after = 5")
    assert "deploy_dropped" not in gateway.run(10)
    tank = gateway.assets["tank"]
    assert (tank.config.process_variance, [a.reason for a in tank.alarms]) == (0.5, ["no_data"])
