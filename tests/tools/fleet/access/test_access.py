"""Users, roles and the brake on guessing."""

import json
import shutil
from pathlib import Path

import pytest

from edge_agent.common.errors import InputError
from tests.support.fleet import Fleet, Publisher, ask, basic, status
from tests.support.system import plantwatch, until
from tools.fleet.access.rate_limit import RateLimiter
from tools.fleet.access.users import read_users

PASSWORD = "a:long pässword"
ANA, BO = basic("ana", PASSWORD), basic("bo", PASSWORD)
SAMPLE = Path(__file__).parents[3] / "formats/v2/users"  # ana operates, and bo views


@pytest.fixture
def start(broker, own, tmp_path):
    return lambda *flags: own(Fleet(tmp_path, "--mqtt", broker.url, "--db", tmp_path / "f", *flags))


def test_a_plain_file_still_guards_every_route_with_a_warning(start, tmp_path):
    (users := tmp_path / "users").write_bytes(f"\ufeff# shift\r\nana:{PASSWORD}\r\n".encode())
    fleet = start("--users", users)
    tries = ANA, basic("ana", "x"), basic("x", ""), {"Authorization": "Basic %"}, {}
    for path in ("/", "/api/gateways", "/metrics", "/openapi.json", "/static/live.js"):
        assert [ask(fleet.url + path, **headers)[0] for headers in tries] == [
            200,
            401,
            401,
            401,
            401,
        ]
    assert "holds plain passwords" in fleet.output and PASSWORD not in fleet.output
    assert plantwatch("users", users, "hash") == "ana  operator\n"
    assert users.read_text().startswith("# shift\nana:operator:$scrypt$")
    assert ask(fleet.url, **ANA)[0] == 200


def test_a_viewer_cannot_act_and_a_change_of_users_needs_no_restart(start, broker, own, tmp_path):
    fleet = start("--users", users := shutil.copy(SAMPLE, tmp_path), "--commands")
    own(Publisher(broker.port)).send([status(1, ["x"])])
    until(lambda: "Acknowledge" in ask(f"{fleet.url}/alarms", **ANA)[1])
    code, page = ask(f"{fleet.url}/alarms", **BO)
    assert code == 200 and "x drifts" in page and "<button" not in page
    shelving = {"seconds": 60, "reason": "known"}
    for route in ("alarms/1/acknowledge", "alarms/1/shelve", "alarms/1/unshelve", "commands"):
        assert fleet.post(f"/api/{route}", shelving, **BO)[0] == 403
    assert fleet.post("/api/alarms/1/shelve", shelving | {"reason": " "}, **ANA)[0] == 422
    assert fleet.post("/api/alarms/1/shelve", shelving, **ANA)[0] == 204
    plantwatch("users", users, "role", "bo", "operator")
    plantwatch("users", users, "remove", "ana")
    assert fleet.post("/api/alarms/1/unshelve", **BO)[0] == 204
    assert ask(fleet.url, **ANA)[0] == 401
    done = json.loads(ask(f"{fleet.url}/api/record", **BO)[1])
    assert [(d["user"], d["action"]) for d in done] == [("bo", "unshelve"), ("ana", "shelve")]


def test_after_ten_wrong_passwords_even_the_right_one_must_wait(start, tmp_path):
    (users := tmp_path / "users").write_text(f"ana:{PASSWORD}\nbo:{PASSWORD}\n")
    fleet = start("--users", users)
    assert [ask(fleet.url, **basic("ana", n))[0] for n in range(10)] == [401] * 10
    until(lambda: ask(fleet.url, **basic("ana", "again"))[0] == ask(fleet.url, **ANA)[0] == 429)
    assert ask(fleet.url, **BO)[0] == 200
    until(lambda: ask(fleet.url, **ANA)[0] == 200)


@pytest.mark.parametrize(
    "guess",
    [lambda n: ("far", "ana"), lambda n: (f"far-{n}", "ana"), lambda n: ("far", f"name-{n}")],
    ids=["one name", "from many addresses", "at many names"],
)
def test_a_day_allows_few_guesses_and_locks_no_operator_out_of_her_desk(guess):
    brake, tries = RateLimiter(), 0
    brake.passed("desk", "ana")
    for now in range(0, 86400, 2):
        if not brake.wait_s(*guess(now), now):
            brake.failed(*guess(now), now)
            tries += 1
            assert not brake.wait_s("desk", "ana", now)
    assert 86400 / 300 < tries < 340


def test_the_command_keeps_a_private_file_and_refuses_what_cannot_work(tmp_path):
    users = tmp_path / "users"
    assert plantwatch("users", users, "add", "cy", input="first password\n") == "cy  viewer\n"
    plantwatch("users", users, "password", "cy", input=f"{PASSWORD}\r\n")
    before, cy = users.read_text(), read_users(users)["cy"]
    assert cy.accepts(PASSWORD) and not cy.accepts("first password") and not cy.accepts(cy.secret)
    assert users.stat().st_mode & 0o777 == 0o600 and "long" not in before
    for arguments, said in (
        (("add", "cy"), "already"),
        (("add", "cy "), "has cy already"),
        (("add", "a:b"), "no colon"),
        (("add", "di"), "12 to 1000"),
        (("remove", "Cy"), "did you mean 'cy'"),
    ):
        assert said in plantwatch("users", users, *arguments, input="short\n", status=2)
    assert users.read_text() == before


@pytest.mark.parametrize("edit", [("viewer", "veiwer"), ("viewer:", ""), ("ln=15", "ln=40")])
def test_a_damaged_hash_is_refused_and_never_taken_for_a_password(tmp_path, edit):
    (users := tmp_path / "users").write_text(SAMPLE.read_text().replace(*edit))
    with pytest.raises(InputError, match="must be NAME:viewer:HASH"):
        read_users(users)


def test_another_site_cannot_use_the_browser_to_get_in(start):
    fleet = start()
    assert ask(fleet.url, Host="other.invalid")[0] == 403
    assert fleet.post("/api/alarms/1/acknowledge", Origin="http://other.invalid")[0] == 403
    assert fleet.stop() == 0
