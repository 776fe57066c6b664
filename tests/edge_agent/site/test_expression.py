import contextlib
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edge_agent.site.expression import parse_expression

VALUES = {"a": 3.0, "b": -0.5, "feed.value": 2.0, "FT-101": 7.0, "débit": 4.0}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("4.18 * a * (feed.value - b)", 31.35),
        ("-a ** 2", -9),
        ("2 ^ 3 ^ 2", 512),
        ("a - 1 - 1", 1),
        ("'FT-101' / 2 + débit", 7.5),
        ("1 < a < 2", 0),
        ("a > 1 and not b > 0", 1),
        ("median(a, b, 1e3) + clip(a, 0, 1) + abs(b)", 4.5),
        ("where(b > 0, sqrt(b), -1)", -1),
        ("1 if a == 3 else 2", 1),
        ("cos(pi)", -1),
        ("+".join(["1"] * 1000), 1000),
    ],
)
def test_an_expression_means_what_an_engineer_would_read(text, value):
    assert parse_expression(text).value(VALUES) == pytest.approx(value)


@pytest.mark.parametrize(
    "text", ["a / 0", "sqrt(b)", "log(0)", "b ^ 0.5", "9 ^ 9 ^ 9", "1 / (1e308 * 10)", "a % 0"]
)
def test_what_has_no_real_value_has_none(text):
    assert parse_expression(text).value(VALUES) is None


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("a +", "ends where a number or a tag"),
        ("(a", r"ends where '\)'"),
        ("4,18 * a", "character 2.*decimals with a point"),
        ("hot water", "character 5.*single quotes"),
        ("a = 1", "=="),
        ("sqr(a)", "did you mean 'sqrt'"),
        ("clip(a, 1)", "takes 3 arguments"),
        ("__import__('os')", "no function"),
        ("a[0]", "character 2"),
        ("(" * 40 + "1" + ")" * 40, "nested"),
        ("-" * 1500 + "1", "nested"),
        ("1+" * 2000 + "1", "limit of 2,000"),
        ("1e999", "too large"),
    ],
)
def test_a_mistake_is_named_with_its_place(text, said):
    with pytest.raises(ValueError, match=said):
        parse_expression(text)


def _combined(inner):
    return st.one_of(
        st.builds(
            "{} {} {}".format,
            inner,
            st.sampled_from(["+", "-", "*", "/", "%", "<", ">=", "==", "!="]),
            inner,
        ),
        st.builds("{}({})".format, st.sampled_from(["", "-", "abs", "sin"]), inner),
        st.builds("max({}, {})".format, inner, inner),
        st.builds("({} if {} else {})".format, inner, inner, inner),
    )


@settings(max_examples=300)
@given(st.recursive(st.sampled_from(["a", "b", "2.0", "0.0", "1.5e1"]), _combined, max_leaves=12))
def test_python_reads_the_same_text_to_the_same_value(text):
    try:
        expected = pytest.approx(float(eval(text, {"sin": math.sin}, VALUES)))
    except ZeroDivisionError:
        expected = None
    assert parse_expression(text).value(VALUES) == expected


@settings(max_examples=500)
@given(st.lists(st.sampled_from([*"ab1.e()',+-*^<= \n\0²", "if", "not ", "max(", "9e307"])))
def test_any_text_is_refused_or_gives_a_finite_number_or_none(pieces):
    expression = None
    with contextlib.suppress(ValueError):
        expression = parse_expression("".join(pieces))
    if expression:
        value = expression.value(dict.fromkeys(expression.tags, 1e300))
        assert value is None or math.isfinite(value)
