"""A shadow runs beside the live asset, is scored with it, and touches nothing else."""

import msgspec
import numpy as np
import pytest

from edge_agent.deploy.comparison import _outcome
from tests.support.deployments import FUSION, LAG, Gateway


def shadow_of(tag, **lab):
    """It reads `tag` and all but ignores the lab, so its estimate is that tag's value."""
    reference = {"tag": "lab", "variance": 1e9} | lab
    sensors = {tag: {"variance": 1e-6}}
    return {"tank": FUSION | {"process_variance": 100, "sensors": sensors, "reference": reference}}


@pytest.fixture
def gateway(tmp_path, own):
    return own(Gateway(tmp_path))


def scores(gateway):
    return gateway.receiver.status().shadows["tank"]


def with_results(gateway, results, **values):
    for result in results:
        gateway.run(4, **values)
        gateway.tell(command="lab", asset="tank", value=result, sampled_at=gateway.time - 1)
    gateway.run(4, **values)


def test_a_shadow_changes_no_message_of_the_live_site_even_when_it_is_in_alarm(tmp_path, own):
    def messages(name):
        (tmp_path / name).mkdir()
        gateway = own(Gateway(tmp_path / name))
        if name == "shadowed":
            gateway.deploy(assets=shadow_of("sp"), shadow=True)
        with_results(gateway, [40.1, 39.9], sp=45)
        gateway.run(30)
        sent = [msgspec.to_builtins(message) | {"shadow": None} for message in gateway.messages]
        return gateway, sent, gateway.assets["tank"].snapshot()

    (plain, *expected), (shadowed, *found) = messages("plain"), messages("shadowed")
    np.testing.assert_equal(found, expected)
    assert shadowed.summaries("tank")[0].shadow.values["value"] == pytest.approx(45, abs=0.01)
    assert shadowed.hash == plain.hash
    assert (scores(shadowed).alarms, scores(shadowed).live.alarms) == (1, 0)


@pytest.mark.parametrize(("truth", "outcome"), [(43, "better"), (40, "worse"), (41.5, "tie")])
def test_both_are_scored_on_every_result_across_a_restart(gateway, truth, outcome):
    gateway.deploy(assets=shadow_of("sp"), shadow=True)
    results = np.random.default_rng(0).normal(truth, 0.2, 16).round(2)
    with_results(gateway, results[:7].tolist(), sp=43)
    assert scores(gateway).outcome == "untested"
    gateway.restart()
    with_results(gateway, results[7:].tolist(), sp=43)
    found, events = scores(gateway), gateway.events("lab_result")
    first = {event.sampled_at: event.expected - event.value for event in reversed(events)}
    assert (found.count, found.outcome) == (16, outcome)
    assert found.rmse == pytest.approx(np.sqrt(np.mean((43 - results) ** 2)), abs=0.01)
    assert found.live.rmse == pytest.approx(np.sqrt(np.mean(np.square([*first.values()]))))


def test_a_withdrawn_result_stops_counting_and_a_corrected_one_counts_as_corrected(gateway):
    gateway.deploy(assets=shadow_of("sp"), shadow=True)
    with_results(gateway, [40.0, 40.3, 40.6], sp=41)
    gateway.tell(command="withdraw", asset="tank", sampled_at=3)
    gateway.tell(command="lab", asset="tank", value=40.2, sampled_at=7)
    gateway.run(2, sp=41)
    found = scores(gateway)
    assert (found.count, found.missed, found.live.missed) == (2, 0, 0)
    assert found.bias == pytest.approx(41 - 40.4, abs=0.01)


def test_results_are_paired_when_the_shadow_has_another_period_and_delay(gateway):
    assets = shadow_of("sp", delay=2)
    gateway.deploy(assets={"tank": assets["tank"] | {"period": 3}}, shadow=True)
    gateway.run(9, sp=41)
    for result in (40.1, 39.9, 40.1):
        gateway.run(7, sp=41, lab=result)
    assert (scores(gateway).count, scores(gateway).missed) == (3, 0)


def test_a_shadow_that_has_no_estimate_for_many_results_is_not_called_better(gateway):
    gateway.deploy(assets=shadow_of("sp"), shadow=True)
    with_results(gateway, [43.1, 42.9] * 3, sp=None)
    with_results(gateway, [43.1, 42.9] * 6, sp=43)
    found = scores(gateway)
    assert found.rmse < found.live.rmse / 3
    assert (found.count, found.missed, found.outcome) == (12, 6, "tie")


@pytest.mark.parametrize("count", [8, 40, 400])
def test_of_two_equal_models_one_is_seldom_called_better_though_their_errors_drift(count):
    rng = np.random.default_rng(count)
    errors = rng.normal(size=(count + 20, 300, 2))
    for row in range(1, len(errors)):
        errors[row] += 0.6 * errors[row - 1]
    outcomes = [_outcome(errors[20:, run]) for run in range(300)]
    assert outcomes.count("better") / 300 < 0.08


@pytest.mark.parametrize("restart", [False, True])
def test_promotion_keeps_what_the_shadow_learned_and_can_be_rolled_back(gateway, restart):
    before = gateway.hash
    gateway.deploy(shadow=True)
    with_results(gateway, [40.1, 39.9] * 3)
    live, shadow = (
        assets["tank"].monitor.snapshot()
        for assets in (gateway.assets, gateway.running.engine.shadows)
    )
    assert "deploy_confirmed" in gateway.deploy(promote=True)
    if restart:
        gateway.start()  # before any checkpoint
    np.testing.assert_equal(gateway.assets["tank"].monitor.snapshot(), shadow)
    assert not gateway.receiver.status().shadows
    gateway.deploy(roll_back=True)
    np.testing.assert_equal(gateway.assets["tank"].monitor.snapshot(), live)
    assert gateway.hash == before


def test_a_roll_back_drops_the_shadow_first_and_leaves_the_deployment(gateway):
    gateway.deploy()
    deployed = gateway.hash
    gateway.deploy(assets=shadow_of("a"), shadow=True)
    assert "shadow_dropped" in gateway.deploy(roll_back=True)
    assert (gateway.hash, gateway.receiver.status().shadows) == (deployed, {})
    assert "no shadow to promote" in gateway.deploy(promote=True)


def test_a_shadow_that_fails_is_dropped_and_one_with_no_live_asset_is_refused(gateway):
    live = gateway.assets["lag"]
    gateway.deploy(assets={"lag": LAG | {"options": {"fails_above": 1}}}, shadow=True)
    assert "a shadow was dropped: the shadow of lag failed" in gateway.run(1)
    assert (gateway.assets["lag"] is live, gateway.events("alarm")) == (True, [])
    assert "no live asset 'new'" in gateway.deploy(assets={"new": FUSION}, shadow=True)


def test_the_scores_start_again_when_the_live_model_changes(gateway):
    gateway.deploy(assets=shadow_of("a"), shadow=True)
    with_results(gateway, [40.1, 39.9])
    assert scores(gateway).count == 2
    gateway.deploy()
    assert (scores(gateway).count, scores(gateway).since) == (0, gateway.time)


@pytest.mark.parametrize("mistake", [-9999, 401.0])
def test_a_mistyped_result_does_not_make_a_worse_shadow_a_tie(gateway, mistake):
    gateway.deploy(assets=shadow_of("sp", variance=1000), shadow=True)
    with_results(gateway, [40.1, 39.9] * 4 + [mistake], sp=43)
    gateway.restart()
    found = scores(gateway)
    assert (found.count, found.held, found.outcome) == (9, 1, "worse")
    assert found.live.rmse > 100
    gateway.tell(command="lab", asset="tank", value=mistake, sampled_at=35, confirm=True)
    gateway.run(1, sp=43)
    assert (scores(gateway).count, scores(gateway).held) == (9, 0)
