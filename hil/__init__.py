"""The hardware-in-the-loop rig: the real agent, judged from outside against a simulator's truth.

Public: the names in `__all__`, the scenario and bench files, and `run.json`.
"""

from hil.record import ScenarioRecord
from hil.runner import assert_passes, run_scenario

__all__ = ["ScenarioRecord", "assert_passes", "run_scenario"]
