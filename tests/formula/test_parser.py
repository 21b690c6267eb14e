import contextlib

import numpy as np
import pytest
from formulaic import Formula

from countvi.errors import FormulaError
from countvi.formula import Expression, parse
from countvi.formula.formula import interaction_name


def names(terms):
    return [interaction_name(term) or "1" for term in terms]


def bars(text):
    return [(names(b.effects), interaction_name(b.group), b.correlated) for b in parse(text).bars]


@pytest.mark.parametrize(
    "right",
    [
        "1",
        "a * b + c",
        "0 + a / b",
        "(a + b + c)**2 - a:b",
        "a:b + log(x+1) - 1",
        "b %in% a",
        "0 + a * b - b:a - 1",
        "C(g, Treatment('a')) * {x*2} + `odd name` + np.log(`odd name`)",
    ],
)
def test_fixed_terms_are_formulaics(right):
    assert names(parse(f"y ~ {right}").fixed) == [str(term) for term in Formula(right)]


@pytest.mark.parametrize(
    ("right", "expected"),
    [
        ("(1|g)", [(["1"], "g", True)]),
        ("(x | g)", [(["1", "x"], "g", True)]),
        ("(0 + x | g)", [(["x"], "g", True)]),
        ("(-1 + x | C(g))", [(["x"], "g", True)]),
        ("(1 + x || g)", [(["1", "x"], "g", False)]),
        ("(1 | school/class)", [(["1"], "school", True), (["1"], "school:class", True)]),
        ("(1 | a:b) + (1 | b:a)", [(["1"], "a:b", True)]),
        ("(1 | a) + (1 | a/b)", [(["1"], "a", True), (["1"], "a:b", True)]),
        ("(1 | `a|b`)", [(["1"], "a|b", True)]),
    ],
)
def test_bars(right, expected):
    assert bars(f"y ~ {right}") == expected
    assert names(parse(f"y ~ {right}").fixed) == ["1"]


def test_smooths_and_offsets_leave_the_fixed_terms():
    formula = parse("n ~ s + s(s, by=C(class), k=5) + s(a, b) + offset + offset(log(offset))")
    assert names(formula.fixed) == ["1", "s", "offset"]
    assert [smooth.name for smooth in formula.smooths] == ["s(s):class", "s(a,b)"]
    assert [offset.text for offset in formula.offsets] == ["log(offset)"]


def test_structured_effects_give_way_to_a_function_in_the_context():
    formula = parse("y ~ ar1(t) + rw(t, by=a:b, order=2) + bym2(C(g), graph=w)")
    assert [call.name for call in formula.structured] == ["ar1(t)", "rw(t):a:b", "bym2(g)"]
    assert names(parse("y ~ rw(t):g", context_names=["rw"]).fixed) == ["1", "rw(t):g"]


def test_a_random_curve_has_two_spellings_and_shares_its_intercept():
    assert parse("y ~ s(x, g, bs='fs', k=5, m=2)").bars == parse("y ~ (s(x, k=5) | g)").bars
    assert bars("y ~ (s(x) | g) + (s(z) | g)") == [(["1"], "g", True), ([], "g", True)]
    assert bars("y ~ (s(x) | g) + (z | g)") == [([], "g", True), (["1", "z"], "g", True)]


def test_a_dot_stands_for_the_other_columns():
    assert names(parse("y ~ . - b", ["a", "y", "b", "c d"]).fixed) == ["1", "a", "c d"]
    assert names(parse("y ~ . - e - y", ["a", "y", "e"], taken=["e"]).fixed) == ["1", "a"]
    with pytest.raises(FormulaError, match="Did you mean 'depth'"):
        parse("y ~ . - dept", ["a", "y", "depth"])


def test_a_cycle_is_named_by_its_period_only_where_it_must_be():
    formula = parse("y ~ s(t) + s(t, period=7) + s(t, period=year) + s(t, period=7, by=g)")
    expected = ["s(t)", "s(t,period=7)", "s(t,period=year)", "s(t):g"]
    assert [smooth.name for smooth in formula.smooths] == expected


@pytest.mark.parametrize("name", ["bird count", "temp.max", "a)b", "o'clock", "µg", "in", "_0_"])
def test_odd_names_survive_being_written_out(name):
    expression = Expression.parse(f"log(`{name}` + `{name}2`)")
    assert set(Expression.parse(expression.text).names) == {name, f"{name}2"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ x | g", r"\(1 \| group\)"),
        ("y ~ x:(1 | g)", "term of its own"),
        ("y ~ g * s(x)", "by=g"),
        ("y ~ log(s(x))", "term of its own"),
        ("y ~ (1 | )", "group on its right"),
        ("y ~ s(x, kk=3)", "Did you mean 'k'"),
        ("y ~ s(x, peroid=3)", "Did you mean 'period'"),
        ("y ~ s(x, 10)", "k=10"),
        ("y ~ s(x, by='g')", "without quotes"),
        ("y ~ s(a, b, c)", "two different"),
        ("y ~ s(x) + s(x, k=5)", "two smooths"),
        ("y ~ t2(a, b)", r"te\(x, z\)"),
        ("y ~ te(a)", "two or three different"),
        ("y ~ te(a, b, bs=c('cc', 'tp'))", "period="),
        ("y ~ (te(a, b) | g)", "cannot vary by a group"),
        ("y ~ (s(x, by=f) | g)", "no by="),
        ("y ~ s(x, bs='fs')", r"\(s\(x\) \| g\)"),
        ("y ~ s(g, bs='re')", r"\(1 \| g\)"),
        ("y ~ s(area, bs='mrf', xt=nb)", r"bym2\(area, graph="),
        ("y ~ s(x, by=f:log(z))", r"interaction\(a, b\)"),
        ("y ~ s(x, by=x:g)", "must differ"),
        ("y ~ s(x, bs='cc')", "period="),
        ("y ~ ar1(t + 0 | g)", r"ar1\(time, by=g\)"),
        ("y ~ ar1(t):g", r"ar1\(t, by=g\)"),
        ("y ~ ar1(t, order=2)", "no option 'order'"),
        ("y ~ ar1(t, by=t)", "must differ"),
        ("y ~ rw(t) + rw(t, order=2)", "two terms"),
        ("y ~ rw2(t)", "order=2"),
        ("y ~ bym2(area, graph='w')", "unquoted name"),
        ("y ~ factor(g)", r"C\(g\)"),
        ("y ~ x^2", r"I\(x\*\*2\)"),
        ("y ~ I(x^2)", r"\*\*"),
        ("y ~ bird count", "backticks"),
        ("y ~ 2 * x", "backticks"),
        ("y ~ I(x > 0 & z > 0)", "each comparison in brackets"),
        ("y ~ s(x, by=C(a == 1 | b))", "each comparison in brackets"),
        ("y ~ I(~x > 1)", "each comparison in brackets"),
        ("y ~ x - offset(log(e))", r"remove offset\(log\(e\)\)"),
        ("y ~ (1 | site-id)", "remove id.*backticks"),
        ("y ~ a * b - a:c", "remove a:c"),
        ("y ~ x + (-z)", "remove z"),
        ("y ~ s(x) - x", "remove x"),
        ("y ~ x + (0 + f)", "Move it outside"),
        ("y ~ (a + b - 1):f", "Move it outside"),
        ("y ~ s(x, period=7) + s(x, period=7, k=4)", "two smooths"),
        ("y ~ x +", "lacks a term"),
        ("y ~ y + x", "also a predictor"),
        ("a + b ~ x", "one column"),
        ("y / n ~ x", "successes and trials="),
        ("y | trials(n) ~ x", "no bar. Use trials="),
        ("y ~ x | z", "zi='~ z' or hurdle="),
        ("x + z", "needs counts"),
        ("y ~ x ~ z", "only one"),
        ("y ~ I(x[0])", "Subscript"),
        ("y ~ I((lambda: 1)())", "Cannot read"),
        ("y ~ " + "*".join(f"x{at}" for at in range(40)), "too many terms"),
    ],
)
def test_refusals_give_the_remedy(text, message):
    with pytest.raises(FormulaError, match=message):
        parse(text)


@pytest.mark.parametrize(("text", "place"), [("y ~ x + (1 | g", 8), ("y ~ log(x)) + z", 10)])
def test_unbalanced_brackets_are_pointed_at(text, place):
    with pytest.raises(FormulaError, match="Unbalanced") as caught:
        parse(text)
    *_, line, caret = str(caught.value).split("\n")
    assert caret.index("^") - line.index("y") == place


def test_arbitrary_text_parses_or_gives_a_formula_error():
    pieces = [
        *"xg01+-*/:^|()[]{}`'~.,= \\\n%é\0",
        "s(",
        "C(",
        *("ar1(", "rw(t,", "bym2(g,", "order=2)", "graph=w)"),
        *("te(x,", "ti(x,g", ",k=c(3,4))", "(s(x)", "|g)", "s(x,g,bs='fs'"),
        "**",
        "||",
        "k=2",
        "by=",
        "(1|g)",
        " + x",
    ]
    random = np.random.default_rng(0)
    for _ in range(3000):
        chosen = random.integers(len(pieces), size=random.integers(1, 9))
        with contextlib.suppress(FormulaError):
            parse("y ~ " + "".join(pieces[at] for at in chosen))
