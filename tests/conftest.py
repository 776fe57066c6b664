import contextlib
import signal

import hypothesis
import pytest

from tests.support.agent import Agent
from tests.support.broker import Mosquitto

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")

# Started in the background, the tests would pass "ignore Ctrl-C" on to what they interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def own():
    """Closes whatever it is given when the test ends, and hands it back."""
    with contextlib.ExitStack() as stack:
        yield lambda thing: stack.enter_context(contextlib.closing(thing))


@pytest.fixture
def broker(own):
    return own(Mosquitto())


@pytest.fixture
def start_agent(own):
    return lambda site, **options: own(Agent(site, **options))
