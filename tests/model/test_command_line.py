import errno
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from truth import DAILY, fit, patients, with_exposures

from spark_daccox import DacCox, DacCoxModel
from spark_daccox.cli import main

FLAGS = ["--time", "time", "--event", "event", "--covariates", "age,female,rare,noise"]


@pytest.fixture
def rows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    patients(800).to_csv("rows.csv", index=False)
    return ["--input", "rows.csv"]


@pytest.mark.slow
@pytest.mark.oldest
def test_fit_predict_and_evaluate(rows, capsys):
    assert main(["fit", *rows, *FLAGS, "--per", "age=10", "--output", "model"]) == 0
    assert "age, per 10" in capsys.readouterr().out
    table = pd.read_csv("model/coefficients.csv").set_index("term")
    assert " ".join(table.columns) == (
        "coef se hazard_ratio lower upper p_value selected coef_unpenalized se_unpenalized note"
    )
    assert table.hazard_ratio["age"] == pytest.approx(np.exp(10 * table.coef_unpenalized["age"]))
    assert (table.coef["noise"], pd.isna(table.se["noise"])) == (0, True)
    path, saved = pd.read_csv("model/path.csv"), json.loads(Path("model/model.json").read_text())
    assert " ".join(path.columns) == "knot lambda df bic term coef"
    assert saved["bic"] == pytest.approx(path.bic.min())
    assert (saved["format_version"], saved["n_rows"], saved["converged"]) == (4, 800, True)
    assert "<table" in Path("model/report.html").read_text(encoding="utf-8")

    want = DacCoxModel.load("model").predict("rows.csv", [7])
    for output, read in (
        ("p.csv", pd.read_csv),
        ("p.csv.gz", pd.read_csv),
        ("p.parquet", pd.read_parquet),
        ("parts", pd.read_parquet),
    ):
        assert main(["predict", *rows, "--model", "model", "--times", "7", "--output", output]) == 0
        assert list(read(output).id.astype(int)) == list(want.id)
        assert_allclose(read(output).survival_7, want.survival_7)
    assert main(["evaluate", *rows, "--model", "model", "--output", "judged"]) == 0
    assert 0.55 < json.loads(Path("judged/metrics.json").read_text())["concordance"] < 0.7
    assert pd.read_csv("judged/ph_test.csv").term.iloc[-1] == "GLOBAL"


def test_flags_override_the_config(rows, capsys):
    Path("a.toml").write_text(
        'input = "rows.csv"\ntime = "time"\nevent = "event"\ncovariates = ["age", "race"]\n'
        'penalty = "none"\nsubset-column = "site"\nreference = { race = "white" }\nlabels = "l.csv"'
    )
    Path("l.csv").write_text("term,label\nage,Age in years\nrace,Race\n")
    assert main(["fit", "--config", "a.toml", "--subsets", "2", "--ties", "breslow"]) == 0
    printed = capsys.readouterr().out
    assert all(words in printed for words in ("2 subsets, Breslow", "Age in years", "Race: black"))


@pytest.mark.parametrize(
    ("more", "words"),
    [
        (["--covariates", "femal"], "Did you mean 'female'"),
        (["--input", "rows.cvs"], "rows.cvs"),
        (["--subsets", "two"], "--subsets takes a whole number"),
        (["--config", "none.toml"], "none.toml"),
        (["--subs", "2"], "unrecognized"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(rows, capsys, more, words):
    assert main(["fit", *rows, *FLAGS, "--output", "model", *more]) == 2
    printed = capsys.readouterr()
    assert words in printed.err
    assert "Traceback" not in printed.err
    assert (printed.out, os.listdir()) == ("", ["rows.csv"])


def test_no_convergence_exits_with_1_and_prints_no_table(rows, capsys, monkeypatch):
    monkeypatch.setattr("spark_daccox.limits.NEWTON_STEPS", 1)
    assert main(["fit", *rows, *FLAGS, "--output", "model"]) == 1
    assert (capsys.readouterr().out, os.listdir()) == ("", ["rows.csv"])


@pytest.mark.slow
def test_an_output_is_replaced_only_when_asked(rows, capsys, no_figures):
    command = ["fit", *rows, *FLAGS, "--output", "model"]
    assert main(command) == 0
    assert main([*command, "--penalty", "none"]) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert DacCoxModel.load("model").bic is not None
    assert main([*command, "--penalty", "none", "--overwrite"]) == 0
    assert DacCoxModel.load("model").bic is None
    assert main(["evaluate", *rows, "--model", "model", "--output", "./model/", "--overwrite"]) == 2
    assert "would replace model" in capsys.readouterr().err


def test_a_formula_in_the_data_stays_text(rows, no_figures):
    patients().rename(columns={"age": "=1+1"}).assign(site="@SUM(A1)").to_csv(
        "rows.csv", index=False
    )
    assert main(["fit", *rows, *FLAGS[:-1], "=1+1", "--output", "model"]) == 0
    assert main(["predict", *rows, "--model", "model", "--output", "p.csv"]) == 0
    assert pd.read_csv("model/coefficients.csv").term[0] == "'=1+1"
    assert pd.read_csv("p.csv")[["'=1+1", "site"]].site[0] == "'@SUM(A1)"


def test_a_model_from_one_engine_predicts_the_same_in_a_new_process_on_the_other(
    spark, rows, no_figures
):
    frame, daily = with_exposures()
    frame.to_csv("rows.csv", index=False)
    daily.to_parquet("daily.parquet")
    fit("rows.csv", daily="daily.parquet", engine="spark", **DAILY).save("model")
    command = ["predict", *rows, "--model", "model", "--times", "3,9", "--output"]
    subprocess.run([sys.executable, "-m", "spark_daccox", *command, "local.csv"], check=True)
    assert main([*command, "spark.csv", "--engine", "spark"]) == 0
    pd.testing.assert_frame_equal(pd.read_csv("spark.csv"), pd.read_csv("local.csv"), rtol=1e-12)
    assert spark.range(1).count() == 1  # the session was not ours to stop


@pytest.mark.slow
@pytest.mark.parametrize(("command", "shown"), [("fit", "female"), ("evaluate", "oncordance")])
def test_a_full_disk_does_not_cost_the_result(
    command, shown, rows, capsys, monkeypatch, no_figures
):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    assert main(["fit", *rows, *FLAGS, "--output", "model"]) == 0
    capsys.readouterr()
    monkeypatch.setattr("os.replace", full)
    flags = FLAGS if command == "fit" else ["--model", "model"]
    assert main([command, *rows, *flags, "--output", "out"]) == 1
    printed = capsys.readouterr()
    assert shown in printed.out
    assert "No space left" in printed.err


@pytest.mark.parametrize(
    ("text", "items"),
    [
        ("a=(0, 70],[70,80), b", ("a=(0, 70]", "[70,80)", "b")),
        ("ns(log(x, 2), 3),y", ("ns(log(x, 2), 3)", "y")),
        ("a),b(,c,(1,2]", ("a)", "b(", "c", "(1,2]")),
        (r"a\, b,c\d", ("a, b", r"c\d")),
    ],
)
def test_a_list_is_not_split_in_brackets_or_after_a_backslash(text, items):
    assert f"covariates={list(items)}" in repr(DacCox(time="t", event="e", covariates=text))


def test_a_repeated_flag_adds_to_its_list(rows, capsys):
    assert main(["fit", *rows, *FLAGS, "--covariates", "race"]) == 0
    assert {"age", "race=white"} <= set(capsys.readouterr().out.split())


@pytest.mark.slow
def test_levels_may_hold_commas(rows, capsys, no_figures):
    frame = patients(800).replace({"race": {"white": "white, other"}})
    frame["band"] = pd.cut(frame.age, [0, 70, 120]).astype(str)
    frame.to_csv("rows.csv", index=False)
    flags = [*FLAGS[:4], "--covariates", "band,race", "--reference", "band=(70, 120]"]
    assert main(["fit", *rows, *flags, "--penalty", "none", "--output", "model"]) == 0
    model = DacCoxModel.load("model")

    contrast = ["contrast", "--model", "model", "--b", "band=(70, 120],race=black", "--a"]
    assert main([*contrast, r"band=(0, 70],race=white\, other", "--output", "c"]) == 0
    want = model.summary().coef[["band=(0, 70]", "race=white, other"]].sum()
    assert_allclose(pd.read_csv("c/contrast.csv").coef, want)
    standardize = ["standardize", *rows, "--model", "model", "--times", "7", "--values"]
    assert main([*standardize, "band=(0, 70],(70, 120]", "--output", "s"]) == 0
    want = model.standardize(frame, {"band": ["(0, 70]", "(70, 120]"]}, 7)
    assert_allclose(pd.read_csv("s/standardized.csv").risk, want.risk)

    for command in contrast, standardize:
        assert main([*command, "race=white, other"]) == 2
        assert r"as \, unless" in capsys.readouterr().err
