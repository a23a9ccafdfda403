"""Any text gives a model or a clear refusal, and nothing in it is ever run."""

import functools
import re
import subprocess
import sys

import numpy as np
import pytest
from truth import fit, patients

from spark_daccox import ConvergenceError, DacCox, DataError
from spark_daccox.cli import main

SEEDS = [
    "Surv(time, event == 1) ~ ns(age, df = 3) * race + strata(site) + offset(log(w))",
    "(age + female + `noise`)^2 - age:female + cluster(id) + I(!(o > 0) | race != 'white')",
    'cut(age, c(-Inf, 70, Inf), right = FALSE, labels = c("a", "b")) + rcs(noise, 3):period(5, 9)',
    'relevel(factor(w, levels = 1:3), ref = "2") + I(w %in% seq(1, 3, 2)) + sqrt(abs(o / 2^-1))',
    "ns(age, knots = c(65, 72), Boundary.knots = c(50, 90)) + log(age, 10) + exp(-noise) - 1",
    "~ . - id + lag(age, 2) + moving(age, 0, 6)",
    "poly(age, 2, raw = TRUE) + scale(o, center = 1) + bs(noise, df = 4, degree = 2) + race / w",
    'interaction(race, age > 70) + ifelse(is.na(o), "a", "b") + pmin(as.numeric(w), 2, na.rm = T)',
]
TOKEN = re.compile(r"""[\w.]+|"[^"]*"|'[^']*'|`[^`]*`|%in%|[=!<>]=|\S""")
ODD = [
    "",
    "1e999",
    "0",
    "NA",
    "TRUE",
    "\x00",
    "é",
    "$",
    "[",
    "{",
    ";",
    "<-",
    "\\",
    '"',
    "#",
    "9" * 400,
]


def mutations(count):
    rng, seeds = np.random.default_rng(0), [TOKEN.findall(seed) for seed in SEEDS]
    words = sorted({word for seed in seeds for word in seed}) + ODD
    alike = [[w for w in words if re.match(kind, w)] for kind in ("[A-Za-z]", r"\d", r"[-+*:^/|]")]
    for _ in range(count):
        tokens = list(seeds[rng.integers(len(seeds))])
        for _ in range(rng.integers(1, 4)):
            at, how = rng.integers(len(tokens)), rng.integers(6)
            # Mostly a word of the same kind, which gets past the grammar.
            pool = next((kind for kind in alike if tokens[at] in kind and how > 1), words)
            tokens[at : at + bool(how)] = [pool[rng.integers(len(pool))]]
        yield " ".join(tokens)


@functools.cache
def table():
    return patients(150, days=12)


@pytest.mark.slow
def test_mutated_formulas_give_a_result_or_point_to_the_fault():
    accepted = []
    for text in mutations(3000):
        try:
            DacCox(formula=text, time="time", event="event")
            accepted.append(text)
        except DataError as error:
            *heading, line, marks = str(error).split("\n")
            assert heading[0].startswith("In the formula, at character"), text
            assert re.fullmatch(r" +\^+", marks), text
            assert len(marks) <= len(line) + 1, text
    assert 250 < len(accepted) < 1500

    fitted = 0
    for text in accepted[:150]:
        try:
            model = fit(table(), (), formula=text)
        except (DataError, ConvergenceError):
            continue
        fitted += 1
        assert np.isfinite(model.summary().coef).all(), text
    assert fitted > 18


@pytest.mark.parametrize(
    ("formula", "underlined", "words"),
    [
        ("age + pspline(age)", "pspline(age)", r"Use ns\("),
        ("age + agee", "agee", "Did you mean 'age'"),
        ("age + I(print(age))", "print(age)", "'print' cannot be used"),
        ("I(__import__('os'))", "__import__('os')", "cannot be used"),
        ("d$age", "$", "without its table"),
        ("age female", "female", "missing operator"),
        ("log(age", "", "never closed"),
        ("age / 10", "10", r"arithmetic in I\("),
        ("age + (age | site)", "age | site", r"For groups, use \(1 \| g\)"),
        ("female + age > 65", "female + age > 65", "compares a whole sum"),
        ("poly(w, 3)", "poly(w, 3)", "too few different values: 3"),
        ("poly(age, noise)", "noise", "a number is needed"),
        ("scale(id * 0)", "scale(id * 0)", "too few different values: 1"),
        ("rcs(w, 3)", "rcs(w, 3)", "knots coincide"),
        ('ifelse(age > 70, "old", age)', "age", "text in quotes too"),
        ("interaction(race, log(w))", "log(w)", "takes columns"),
        ('I(race > "black")', '"black"', "Compare text with =="),
        ("ns(age, dof = 3)", "3", "no argument 'dof'"),
        ("ns(race, 3)", "ns(race, 3)", "holds categories"),
        ("ns(female, 3)", "ns(female, 3)", "knots coincide"),
        ("ns(age, knots = 500)", "ns(age, knots = 500)", "inside the range"),
        ("age:log(time)", "log(time)", "is the outcome"),
        ("age + period(7)", "period(7)", "alone has no effect"),
        ('relevel(race, "whit")', 'relevel(race, "whit")', "Did you mean 'white'"),
        ("Surv(w, event) ~ age", "w", "given as time= too"),
        ("age + cluster(site):female", "cluster(site)", "part of an interaction"),
    ],
)
def test_a_refusal_underlines_its_place(formula, underlined, words):
    with pytest.raises(DataError, match=words) as refusal:
        fit(table(), (), formula=formula)
    *_, line, marks = str(refusal.value).split("\n")
    assert line[marks.index("^") : len(marks)] == underlined


def test_text_inside_a_function_is_refused():
    with pytest.raises(DataError, match=r"'race' is not a number.* 150 of 150 rows"):
        fit(table(), (), formula="log(race)")


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("x + " * 30_000 + "x", "limit is 100,000"),
        ("(" * 5000 + "x" + ")" * 5000, "nested over 60 deep"),
        ("-" * 5000 + "x", "nested over 60 deep"),
        ("*".join(f"x{i}" for i in range(40)), "limit of 4,096 terms"),
        ("(" + "+".join(f"x{i}" for i in range(2000)) + ")^50", "limit of 4,096 terms"),
        ("ns(a, 20):ns(b, 20):ns(c, 20)", "limit of 4,096 terms"),
    ],
    ids=range(6),
)
def test_the_limits_are_refused_before_any_table_is_given(formula, words):
    with pytest.raises(DataError, match=words):
        DacCox(time="t", event="e", formula=formula)


def test_a_product_of_many_levels_is_refused():
    frame = table().assign(a=table().id % 70, b=table().id % 71)
    with pytest.raises(DataError, match="limit of 4,096 terms"):
        fit(frame, (), formula="factor(a):factor(b)")


@pytest.mark.slow
def test_a_long_sum_is_no_deeper_than_a_short_one():
    formula = " + ".join(["age", *["female - female"] * 2000, "noise"])
    assert list(fit(table(), (), formula=formula).summary().index) == ["age", "noise"]


def test_a_square_outside_i_gets_a_warning():
    with pytest.warns(UserWarning, match=r"write I\(age\^2\)"):
        assert len(fit(table(), (), formula="age^2").summary()) == 1


@pytest.mark.slow
def test_a_saved_model_is_used_without_the_parser(tmp_path, no_figures):
    model = fit(table(), (), formula="ns(log(age), 2) * I(race == 'white') + noise:period(4)")
    model.save(tmp_path / "model")
    table().to_parquet(tmp_path / "rows.parquet")
    script = (
        "import sys; sys.modules['lark'] = None; import pandas, spark_daccox;"
        "model = spark_daccox.DacCoxModel.load('model');"
        "print(model.predict(pandas.read_parquet('rows.parquet'), [5]).survival_5.sum())"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path)
    assert float(printed) == pytest.approx(model.predict(table(), [5]).survival_5.sum(), rel=1e-12)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("8/4/2", 1),
        ("3 * !1 - 1", 3),
        ("!1 > 2 & 0", 0),
        ("1|0&0", 1),
        ("is.na(NA & 1) + 2 * (NA & 0) + 4 * (NA | -1) + 8 * is.na(0 | NA)", 13),
    ],
)
def test_operators_bind_as_in_r(text, value):
    (name,) = fit(table(), (), formula=f"cut(age, c(0, 70, 200 + ({text})))").summary().index
    assert name.endswith(f"=(70,{200 + value}]")


def test_r_s_subset_is_not_taken_for_subsets(capsys):
    with pytest.raises(DataError, match="Filter the table"):
        DacCox(formula="Surv(t, e) ~ x", subset="age > 65")
    assert main(["fit", "--input", "a", "--output", "b", "--subset", "age > 65"]) == 2
    assert "Filter the table" in capsys.readouterr().err
