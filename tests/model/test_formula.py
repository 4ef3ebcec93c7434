import random
import re

import pytest

from rvgal_model.errors import RvgalError
from rvgal_model.formula.syntax import parse_sides
from rvgal_model.spec import parse_model
from tests.support.models import model
from tests.support.names import natural_names

LEVELS = {"a": ["p", "q", "r"], "b": ["u", "v"], "c": ["m", "n"]}

# colnames(model.matrix(~ formula)) in R, with brackets put round the levels.
FROM_R = {
    "a*b": "Intercept a[q] a[r] b[v] a[q]:b[v] a[r]:b[v]",
    "0+a+b": "a[p] a[q] a[r] b[v]",
    "a:b": "Intercept a[p]:b[u] a[q]:b[u] a[r]:b[u] a[p]:b[v] a[q]:b[v] a[r]:b[v]",
    "0+a:b": "a[p]:b[u] a[q]:b[u] a[r]:b[u] a[p]:b[v] a[q]:b[v] a[r]:b[v]",
    "a/b": "Intercept a[q] a[r] a[p]:b[v] a[q]:b[v] a[r]:b[v]",
    "a/x": "Intercept a[q] a[r] a[p]:x a[q]:x a[r]:x",
    "x:a": "Intercept x:a[p] x:a[q] x:a[r]",
    "x+x:a": "Intercept x x:a[q] x:a[r]",
    "0+x+x:a": "x x:a[p] x:a[q] x:a[r]",
    "0+x+a": "x a[p] a[q] a[r]",
    "b:a+a": "Intercept a[q] a[r] b[v]:a[p] b[v]:a[q] b[v]:a[r]",
    "(a+b+x)^2": "Intercept a[q] a[r] b[v] x a[q]:b[v] a[r]:b[v] a[q]:x a[r]:x b[v]:x",
    "a*b*c-a:b:c": "Intercept a[q] a[r] b[v] c[n] a[q]:b[v] a[r]:b[v] a[q]:c[n] a[r]:c[n] b[v]:c[n]",
    "x:z+x:a": "Intercept x:z x:a[q] x:a[r]",
    "(a+b)/x": "Intercept a[q] a[r] b[v] a[p]:b[u]:x a[q]:b[u]:x a[r]:b[u]:x a[p]:b[v]:x a[q]:b[v]:x a[r]:b[v]:x",
    "(a+b):(x+z)": "Intercept a[p]:x a[q]:x a[r]:x a[p]:z a[q]:z a[r]:z b[v]:x b[v]:z",
    "-1+a*x": "a[p] a[q] a[r] x a[q]:x a[r]:x",
    "x-1+1": "Intercept x",
    "a*b-a": "Intercept b[v] a[q]:b[u] a[r]:b[u] a[q]:b[v] a[r]:b[v]",
    "x+z-x": "Intercept z",
    "0+x:a+b": "b[u] b[v] x:a[p] x:a[q] x:a[r]",
}


@pytest.mark.parametrize("terms", FROM_R)
def test_columns_are_those_of_r(terms):
    levels = {name: each for name, each in LEVELS.items() if name in terms}
    assert " ".join(model(f"y ~ {terms} + (1 | g)", levels=levels).design.fixed_names) == FROM_R[terms]


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("y ~ (x | g)", "Intercept; sd(Intercept|g); sd(x|g); cor(Intercept,x|g); sigma"),
        ("y ~ (x || g) - 1", "sd(Intercept|g); sd(x|g); sigma"),
        ("y ~ 0 + (1 | g) + (0 + x + z | g)", "sd(Intercept|g); sd(x|g); sd(z|g); cor(x,z|g); sigma"),
        ("y ~ 0 + (1 | s/k) + (1 | i)", "sd(Intercept|s); sd(Intercept|s:k); sigma; sd(Intercept|i)"),
        ("log(y) ~ 0 + log( x ) + I(x ^ 2.0) + (1 | g)", "log(x); I(x^2); sd(Intercept|g); sigma"),
        ("y ~ 0 + `body mass` + größe + उम्र + (1 | 病人)", "body mass; größe; उम्र; sd(Intercept|病人); sigma"),
        ("y ~ sigma + Intercept + (1 | g)", "Intercept; `sigma`; `Intercept`; sd(Intercept|g); sigma"),
    ],
)
def test_parameter_names(formula, names):
    assert natural_names(model(formula)) == names.split("; ")


def test_categorical_random_slopes():
    assert model("y ~ (a | g)", levels={"a": LEVELS["a"]}).design.unit.terms == ("Intercept", "a[q]", "a[r]")
    assert model("y ~ (0 + b | g)", levels={"b": LEVELS["b"]}).design.unit.terms == ("b[u]", "b[v]")


@pytest.mark.parametrize(
    ("terms", "wanted", "unit", "inner", "crossed"),
    [
        ("(1 | a/b)", None, "a", "a:b", []),
        ("(1 | a:b) + (1 | a)", None, "a", "a:b", []),
        ("(1 | a/b/c)", None, "a:b", "a:b:c", ["a"]),
        ("(1 | a:b)", None, "a:b", None, []),
        ("(1 | a) + (1 | b)", None, "a", None, ["b"]),
        ("(1 | a) + (1 | b)", "b", "b", None, ["a"]),
        ("(1 | a) + (1 | b) + (1 | a:b)", None, "a", "a:b", ["b"]),
        ("(1 | a) + (1 | b/c)", "b", "b", "b:c", ["a"]),
    ],
)
def test_roles_of_factors(terms, wanted, unit, inner, crossed):
    design = model(f"y ~ {terms}", unit=wanted).design
    assert (design.unit.name, design.inner and design.inner.name) == (unit, inner)
    assert [factor.name for factor in design.crossed] == crossed


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x", "no random term"),
        ("y ~ x + 1 | g", "from character 11"),
        ("y ~ x + (1 | g", "ends too early"),
        ("", "ends too early"),
        ("y ~ . + (1 | g)", "Name each one"),
        ("y ~ x^2 + (1 | g)", "I(x^2)"),
        ("y ~ x/10 + (1 | g)", "inside I()"),
        ("y ~ y + (1 | g)", "both sides"),
        ("y ~ lgo(x) + (1 | g)", "Did you mean 'log'"),
        ("y ~ __import__(os) + (1 | g)", "not one of"),
        ("y ~ log(x, 2) + (1 | g)", "one argument"),
        ("y ~ x * (1 | g)", "can only be added"),
        ("y ~ (g | 1)", "After the bar comes a column"),
        ("y ~ (0 | g)", "neither an intercept nor a slope"),
        ("y ~ (1 | g) + (x | g)", "(0 + x | group)"),
        ("y ~ factor(x) + (1 | g)", "needs its levels"),
        ("y ~ scale(x) + (1 | g)", "[scaling]"),
        ("cbind(s, f) ~ (1 | g)", '"binomial"'),
        ("y ~ (a*b*c + d | g)", "limit is 8"),
        ("y ~ a*b*c*d*e*f*h + (1 | g)", "100 parameters"),
        ("y ~ (1 | g) + " + "*".join(f"x{index}" for index in range(60)), "more than 200 terms"),
        ("y ~ (1 | g) + " + "log(" * 900 + "x" + ")" * 900, "more than 150 operations"),
        ("y ~ (1 | g) + " + "-" * 4000 + "x", "more than 150 operations"),
        ("y ~ (1 | g)" + " + x" * 2000, "longer than 5000"),
    ],
    ids=lambda value: value[:30],
)
def test_refusals(formula, message):
    with pytest.raises(RvgalError, match=re.escape(message)):
        model(formula)


def test_levels_show_a_reversed_term():
    with pytest.raises(RvgalError, match=re.escape("'y ~ x + (x | g)'")):
        model("y ~ x + (g | x)", levels={"g": list("abcdefghijkl")})


def _random_formula(rng, depth):
    if depth == 0 or rng.random() < 0.25:
        return rng.choice(["x", "z", "w", "a", "x", "z", "`q r`", "é", "1", "0", "2"])
    left, right = _random_formula(rng, depth - 1), _random_formula(rng, depth - 1)
    function = rng.choice(["log", "I", "factor", "offset", "cbind", "-", ""])
    operator = rng.choice("+++--**::/^")
    return rng.choice([f"{left} {operator} {right}"] * 4 + [f"{function}({left})", f"({left} | {right})"])


def test_any_formula_gives_a_model_or_a_plain_error():
    rng = random.Random(0)
    accepted = 0
    for _ in range(3000):
        formula = f"y ~ a + {_random_formula(rng, 3)} + ({_random_formula(rng, 1)} | g)"
        if rng.random() < 0.3:
            cut = rng.randrange(len(formula))
            formula = formula[:cut] + rng.choice("()|~`,.\\\"'\0\n=%-") + formula[cut + 1 :]
        try:
            spec = model(formula, levels={"a": LEVELS["a"]})
        except RvgalError:
            continue
        accepted += 1
        assert parse_model(spec.to_toml()) == spec
        respelt = " ~ ".join(side.text for side in parse_sides(formula))
        assert spec.replace(formula=respelt).fingerprint == spec.fingerprint
    assert accepted > 300
