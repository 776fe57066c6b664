"""A slip in a hand-typed site file is shown with its line and its mend."""

import pytest

from edge_agent.common.errors import InputError
from edge_agent.site.file import load_site
from tests.support.system import plantwatch

TOP = '[devices.plc]\nurl = "tcp://127.0.0.1:502"\n[devices.plc.tags]\n'


@pytest.fixture
def refusal(tmp_path):
    def refusal(text):
        (path := tmp_path / "site.toml").write_text(text)
        with pytest.raises(InputError) as caught:
            load_site(path)
        return str(caught.value)

    return refusal


@pytest.mark.parametrize(
    ("typed", "cause", "mended"),
    [
        (
            'a = { address = 1, scale = 2,5, unit = "1,5" }',
            "decimal comma",
            'scale = 2.5, unit = "1,5" }',
        ),
        ("a = {\u200b address = 1 }", "zero width space", "a = { address = 1 }"),
        ("a = { address = 1, unit = \u201cbar\u201d }", "straight", 'unit = "bar" }'),
        ("a = { address = 1, offset = \u22124 }", "minus sign", "offset = -4 }"),
        ("a = { address = 1\uff0c bit = 2 }", "fullwidth comma", "1, bit"),
        ("a = { address = 1, type = float32 }", "needs quotes", 'type = "float32" }'),
        ("a = { address = 1, writable = True }", "small letters", "writable = true }"),
        ("a = { address = 0010, scale = .5 }", "no zeros", "address = 10, scale = 0.5 }"),
        ("a = { address: 1 }", "followed by =", "address = 1 }"),
        ('a = { address = 1 type = "int16" }', "commas part", "1, type"),
        ("a = { address = 1 } ; inlet", "comment", "} # inlet"),
        ("Kühler 1 = { address = 1 }", "needs quotes", '"Kühler 1" = {'),
        ('a = { address = 1, description = "C:\\data" }', "single quotes", "'C:\\data' }"),
    ],
)
def test_a_line_that_is_not_toml_is_shown_as_it_should_be(refusal, typed, cause, mended):
    said, _, advice = refusal(f"{TOP}{typed}\n").partition("so write")
    assert "line 4 " in said
    assert cause in said
    assert mended in advice


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TOP + "a = { address = 1 }\na = { address = 2 }", "line 5 is not valid TOML: `a = { address = 2 }`; that is given twice"),
        (TOP + 'a = { address = 1, unit = "bar }\n', "line 4"),
        (TOP + "TT7.out.PV = { address = 1 }", 'needs quotes, as "TT7.out.PV"'),
        (TOP + "a = { address = 1 }\nb = { adress = 2 }", "did you mean 'address'? (line 5: `b = { adress = 2 }`)"),
        ('[gateway]\nsite = "s"\nid = "g"\nmodel_dir = "D:\\bin"', "gateway.model_dir: holds '\\x08'"),
        ('[gateway]\nsite = "s"\nid = " "', "gateway.id: "),
    ],
)  # fmt: skip
def test_other_slips_name_their_key_or_line(refusal, text, message):
    assert message in refusal(text)


@pytest.mark.parametrize("line", ["password = hunter2", "url = mqtt://me:hunter2@host"])
def test_a_line_that_may_hold_a_password_is_not_shown(refusal, line):
    assert "hunter2" not in refusal(f"[mqtt]\n{line}\n")


def test_an_address_as_a_manual_prints_it_is_valid_and_pointed_out(tmp_path):
    (path := tmp_path / "site.toml").write_text(
        f"{TOP}a = {{ address = 30011 }}\nb = {{ address = 9 }}"
    )
    said = plantwatch("check", path)
    assert "probably means input 10" in said
    assert said.count("warning") == 1
