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
