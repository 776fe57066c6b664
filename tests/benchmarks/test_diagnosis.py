import pytest

from tests.support.pump_loop import fitted, monitor_for, pump_log, watched
from tests.support.timing import quickest

pytestmark = pytest.mark.study


def test_a_diagnosed_step_beside_the_prediction_and_sensor_tests_alone():
    draft, log = fitted(pump_log(0, 2000)), pump_log(1, 500)
    diagnosed, bare = monitor_for(draft), draft.model.asset.build_monitor(draft.model.folder, {})
    ours, plain = quickest(lambda: watched(diagnosed, log), lambda: watched(bare, log)) / 500
    print(f"\nsix tags: {ours * 1e6:.0f} µs a step, and {plain * 1e6:.0f} µs with no diagnosis")
    assert ours < 5 * plain
