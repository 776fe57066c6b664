import contextlib
import signal

import hypothesis
import pytest

from tests.support.agent import Agent
from tests.support.broker import Mosquitto
from tests.support.fleet import Postgres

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


@pytest.fixture(scope="session")
def postgres():
    with contextlib.closing(Postgres()) as server:
        yield server


@pytest.fixture(params=["sqlite", "postgresql"])
def database_url(request, tmp_path):
    if request.param == "sqlite":
        return str(tmp_path / "fleet.sqlite")
    return request.getfixturevalue("postgres").new_database()
