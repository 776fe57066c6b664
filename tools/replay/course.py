"""The engine over a log, for the suite."""

from collections.abc import Iterator

from edge_agent.assets.asset import Outcome
from edge_agent.assets.engine import Engine
from edge_agent.common.tidy_log import Log
from tools.evaluate.replay import Replay


def replayed(engine: Engine, log: Log) -> Iterator[tuple[float, list[Outcome]]]:
    return Replay(engine, log, record=False).steps()
