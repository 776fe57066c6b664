import contextlib

import pytest

from tests.support.browser import browsing
from tests.support.fleet_works import ZONE, Works


@pytest.fixture(scope="package")
def works(tmp_path_factory):
    with contextlib.closing(Works(tmp_path_factory.mktemp("works"))) as running:
        yield running


@pytest.fixture(scope="package")
def tab(works):
    """In a zone and a locale that are not the server's."""
    abroad = {"timezone_id": ZONE.key, "locale": "de-DE"}
    with browsing(1280, base_url=works.fleet.url, has_touch=True, **abroad) as page:
        yield page


@pytest.fixture
def page(tab):
    yield tab
    tab.unroute_all(behavior="ignoreErrors")
    tab.goto("about:blank")
    tab.mouse.move(0, 0)
    tab.set_viewport_size({"width": 1280, "height": 800})
    tab.emulate_media(color_scheme="light", media="screen")
