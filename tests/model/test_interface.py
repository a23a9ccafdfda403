"""The Python interface, as an editor and scikit-learn see it."""

import copy
import doctest
import inspect
import json
import pickle
import re
import typing

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from spark_daccox import DacCox, DacCoxModel, DataError, case_crossover
from spark_daccox.claims import build_cohort
from spark_daccox.cli import main

NEEDED = {"time": "days", "event": "died", "covariates": ["x"]}
NEEDED_TEXT = "time='days', event='died', covariates=['x']"
DAILY = {"daily_key": "zip", "daily_date": "day", "index_date": "left", "daily_covariates": "pm25"}


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    return pd.DataFrame({"days": rng.random(200), "died": 1, "x": rng.random(200)})


def defaults(function):
    parameters = inspect.signature(function).parameters.values()
    return {p.name: p.default for p in parameters if p.default is not p.empty}


def flags(command, capsys):
    """From --help: the choices or placeholder of each option, and its help."""
    assert main([command, "--help"]) == 0
    entries = re.findall(r"^  --([\w-]+)(,| \S+)(.*(?:\n   .*)*)", capsys.readouterr().out, re.M)
    return {
        name.replace("-", "_"): (takes.strip(), " ".join(text.split()))
        for name, takes, text in entries
    }


@pytest.mark.parametrize(
    ("function", "command", "only_flags"),
    [
        (DacCox.__init__, "fit", "input by overall"),
        (DacCoxModel.predict, "predict", "input model"),
        (DacCoxModel.evaluate, "evaluate", "input model thresholds"),
        (DacCoxModel.standardize, "standardize", "input model values"),
        (case_crossover, "case-crossover", "input"),
        (build_cohort, "cohort", "claims beneficiaries"),
    ],
)
def test_a_signature_has_every_option_with_its_default_and_type(
    function, command, only_flags, capsys
):
    options, hints = flags(command, capsys), typing.get_type_hints(function)
    others = {"config", "output", "overwrite", *only_flags.split()}
    assert set(options) - others == set(defaults(function))
    for name, default in defaults(function).items():
        (takes, text), kinds = options[name], {hints[name], *typing.get_args(hints[name])}
        assert f"`{name}`" in function.__doc__
        assert (takes == ",") == (bool in kinds), name  # as in --refit, --no-refit
        for kind in kinds:
            if typing.get_origin(kind) is typing.Literal:
                assert takes == "|".join(map(str, typing.get_args(kind))), name
        if re.fullmatch(r"[a-z\d-]+(\|[a-z\d-]+)+", takes):
            assert "Literal" in str(hints[name]), name
        if isinstance(default, (int, float)):
            assert type(default) in kinds, name
        if isinstance(default, (str, int, float)) and bool not in kinds:
            assert text.endswith(f"(default: {default})"), name


def run_example(documented):
    example = doctest.DocTestParser().get_doctest(documented.__doc__, {}, "example", None, 0)
    failed, tried = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    assert tried
    assert not failed


@pytest.mark.parametrize(
    "documented",
    [
        DacCox,
        DacCox.set_params,
        DacCoxModel,
        DacCoxModel.predict,
        DacCoxModel.evaluate,
        DacCoxModel.standardize,
    ],
)
def test_an_example_prints_what_it_shows(documented):
    run_example(documented)


@pytest.mark.spark
def test_the_cohort_example_prints_what_it_shows(spark):
    run_example(build_cohort)


def test_none_is_any_keywords_default(table):
    cox = DacCox(**dict.fromkeys(defaults(DacCox)) | NEEDED)
    assert repr(cox) == f"DacCox({NEEDED_TEXT})"
    predicted = cox.fit(table).predict(table, **dict.fromkeys(defaults(DacCoxModel.predict)))
    assert list(predicted) == [*table, "linear_predictor"]


def test_a_wrong_keyword_is_a_data_error(table):
    cox = DacCox(**NEEDED)
    model = cox.fit(table)
    for call, words in [
        (lambda: DacCox(**NEEDED, stratum="a"), "Did you mean 'strata'"),
        (lambda: DacCox(**NEEDED, unknown=1), "no option 'unknown'"),
        (lambda: DacCox(event="died", covariates="x"), "Give time="),
        (lambda: DacCox(**NEEDED, threads=0), "threads= must be 1 or more"),
        (lambda: cox.set_params(penalti="none"), "Did you mean 'penalty'"),
        (lambda: model.predict(table, time=1), "Did you mean 'times'"),
        (lambda: model.evaluate(table, threads=0), "threads= must be 1 or more"),
        (lambda: build_cohort(table, table, windows=7), "Did you mean 'window'"),
    ]:
        with pytest.raises(DataError, match=words):
            call()


def test_repr_shows_what_differs_from_the_defaults_and_makes_the_same_estimator():
    cox = DacCox(**NEEDED, ties="efron", gamma=1, robust=False, per="x=10", event_value=np.int8(0))
    text = "event_value=0, covariates=['x'], robust=False, per={'x': 10.0}"
    assert repr(cox) == f"DacCox(time='days', event='died', {text})"
    assert repr(eval(repr(cox))) == repr(cox)


def test_repr_shows_no_row_and_no_password():
    frame = pd.DataFrame({"zip": ["02115"]})
    for daily, shown in [
        (frame, "<DataFrame>"),
        (pa.table(frame), "<Table>"),
        ("s3://me:secret@bucket/x", "'s3://REMOVED@bucket/x'"),
    ]:
        assert f"daily={shown}," in repr(DacCox(**NEEDED, **DAILY, daily=daily))


def test_it_can_be_cloned_as_scikit_learn_does():
    cox = DacCox(**NEEDED, strata="a,b", per={"x": 10}, seed=None)
    params = copy.deepcopy(cox.get_params(deep=False))
    assert params == defaults(DacCox) | NEEDED | {"strata": "a,b", "per": {"x": 10}, "seed": None}
    clone = DacCox(**params)
    assert all(value is params[name] for name, value in clone.get_params().items())
    assert repr(clone) == repr(cox) == repr(pickle.loads(pickle.dumps(cox)))


def test_a_changed_keyword_changes_the_fit(table):
    cox = DacCox(**NEEDED)
    assert cox.set_params(penalty="none") is cox
    cox.subsets = 2
    model = cox.fit(table)
    assert (model.bic, model.n_subsets) == (None, 2)
    assert (cox.penalty, cox.get_params()["subsets"]) == ("none", 2)


def test_a_refused_change_changes_nothing():
    cox = DacCox(**NEEDED)
    with pytest.raises(DataError, match="level= is a share"):
        cox.set_params(seed=1, level=95)
    assert cox.get_params() == DacCox(**NEEDED).get_params()
    assert repr(cox) == f"DacCox({NEEDED_TEXT})"


def test_the_names_are_those_given_at_the_time():
    names = ["x"]
    listed = DacCox(**NEEDED | {"covariates": names})
    generated = DacCox(**NEEDED | {"covariates": iter(names)})
    names.append("y")
    for cox in (listed.set_params(seed=0), DacCox(**generated.get_params())):
        assert repr(cox) == f"DacCox({NEEDED_TEXT})"


def test_every_option_is_saved_but_quiet_and_threads(table, tmp_path, no_figures):
    DacCox(**NEEDED, quiet=True, threads=1).fit(table).save(tmp_path / "fit")
    saved = json.loads((tmp_path / "fit" / "model.json").read_text(encoding="utf-8"))
    assert set(saved["options"]) == set(defaults(DacCox)) - {"quiet", "threads"}
    for name in ("model.json", "report.html"):
        text = (tmp_path / "fit" / name).read_text(encoding="utf-8")
        assert "quiet" not in text
        assert "threads" not in text
