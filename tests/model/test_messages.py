"""Messages name keywords in Python, and flags on the command line."""

import ast
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spark_daccox
from spark_daccox import DacCox, DacCoxModel, DacCoxWarning, DataError, evaluate_risk
from spark_daccox.claims import build_cohort
from spark_daccox.cli import main

CALLS = [
    lambda names: DacCox(time="t", event="e", covariates=names),
    lambda names: build_cohort(None, None, index_icd9=names),
    lambda names: evaluate_risk(None, risk="r", time="t", event="e", competing=names),
]


def reword(text):
    """A refusal that arises within Python's functions, as it comes out of them."""

    def refusing():
        raise DataError(text)
        yield

    for call in CALLS:
        with pytest.raises(DataError) as refusal:
            call(refusing())
        text = str(refusal.value)
    return text


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    columns = {"days": rng.random(300), "x": rng.random(300), "w": rng.integers(1, 4, 300)}
    return pd.DataFrame(columns).assign(died=1)


@pytest.mark.parametrize(
    ("flags", "keywords"),
    [
        ("Give --penalty none.", 'Give penalty="none".'),
        ("Use fewer --subsets, or --risk-sets full.", 'Use fewer subsets=, or risk_sets="full".'),
        ("Give --date-order mdy|dmy.", 'Give date_order="mdy" or "dmy".'),
        ("--ties takes one of", "ties= takes one of"),
        ("give --robust. If not, --no-robust says", "give robust=True. If not, robust=False says"),
        ("--refit takes true or false", "refit= takes true or false"),
        ("Add --overwrite, or another --output.", "Add overwrite=True, or another output path."),
        ("as common as --min-prevalence 0.5.", "as common as min_prevalence=0.5."),
        ("--encoding 'klingon' is not", "encoding='klingon' is not"),
        ("Give --reference 'dx=a, b' to", "Give reference={'dx': 'a, b'} to"),
        ("with --area-columns zip=A,year=B.", "with area_columns={'zip': 'A', 'year': 'B'}."),
        ("--index-icd9 428 --index-icd10 I50.", 'index_icd9="428" index_icd10="I50".'),
        ("--id --start", "id= start="),
        ("the model's --id, the patients' --time", "the model's id=, the patients' time="),
    ],
)
def test_flags_become_keywords(flags, keywords):
    assert reword(flags) == keywords


@pytest.mark.parametrize(
    "text",
    [
        "Column 'a --penalty none b' is bad.",
        """The level "it's --robust now" is bad.""",
        r"""The level 'a\' " --robust b' is bad.""",
        "Cannot open /data/--time or old--time or --time/x or --time.csv.",
        "Pass --packages or --no-time to spark-submit.",
    ],
)
def test_other_text_is_left_alone(text):
    assert reword(text) == text


@pytest.mark.slow
def test_every_flag_in_a_message_is_a_real_option():
    package, left = Path(spark_daccox.__file__).parent, set()
    for path in package.rglob("*.py"):
        if path.relative_to(package).parts[0] not in ("cli", "simulate", "study"):
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.Constant) and isinstance(node.value, str):
                    text = re.sub("`[^`]*`", "", node.value)  # a docstring may quote a command
                    left |= set(re.findall(r"--[a-z][\w-]*", reword(text) if "--" in text else ""))
    assert left == {"--config", "--index-icd"}  # only a command has one; a version follows


def test_a_warning_keeps_its_counts(table, tmp_path, no_figures):
    cox = DacCox(time="days", event="died", covariates="x", subsets=5, hide_small_counts=True)
    with pytest.warns(DacCoxWarning, match='60 subjects and 6 events.*risk_sets="full"'):
        cox.fit(table.assign(died=table.index < 30)).save(tmp_path / "fit")
    saved = " ".join(DacCoxModel.load(tmp_path / "fit").warnings)
    assert re.search('<11 events.*risk_sets="full"', saved)


def test_python_names_keywords(table, tmp_path, no_figures):
    cox = DacCox(time="days", event="died", covariates="x", subsets=2, inference="textbook")
    with pytest.warns(DacCoxWarning, match='subsets=.*risk_sets="full"'):
        model = cox.fit(table)
    assert 'give penalty="none"' in repr(model)
    assert "give penalty=&quot;none&quot;" in model._repr_html_()
    model.save(tmp_path / "fit")
    assert 'risk_sets="full"' in " ".join(DacCoxModel.load(tmp_path / "fit").warnings)
    for call, words in [
        (lambda: model.save(tmp_path / "fit"), "overwrite=True"),
        (lambda: model.evaluate(table).save(tmp_path / "fit"), "output path"),
        (lambda: model.predict(table, times=-1), "^times= must"),
        (lambda: model.evaluate(table, times=99), "^times= must"),
        (lambda: DacCox(time="day", event="died", covariates="x").fit(table), "for time="),
        (lambda: build_cohort(table, table), "Give study_end="),
    ]:
        with pytest.raises(DataError, match=words):
            call()


def test_the_command_line_names_flags(table, tmp_path, capsys):
    table.to_csv(tmp_path / "rows.csv", index=False)
    flags = ["fit", "--input", str(tmp_path / "rows.csv"), "--event", "died", "--covariates", "x"]
    assert main([*flags, "--time", "days", "--inference", "textbook"]) == 0
    assert main([*flags, "--time", "days", "--weights", "w"]) == 2
    assert main([*flags, "--time", "day"]) == 2
    printed = capsys.readouterr()
    assert "give --penalty none" in printed.out
    assert "--no-robust" in printed.err
    assert "for --time" in printed.err
