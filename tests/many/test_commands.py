"""Several models from the command line and from a config file."""

import pandas as pd
import pytest
from many.studies import study
from numpy.testing import assert_allclose

from spark_daccox import DacCox, DacCoxModel
from spark_daccox.cli import main

CONFIG = """
time = "time"
event = "event"
exposure = ["x"]

[models.crude]
covariates = ["x"]

[models.adjusted]
formula = "x + ns(age, 3) + race"
by = ["sex"]
overall = true

[curves]
by = ["sex"]
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study().to_parquet("study.parquet")

    def fit(config, *flags):
        (tmp_path / "study.toml").write_text(config)
        return main(["fit", "--config", "study.toml", "--input", "study.parquet", *flags])

    return fit


@pytest.mark.slow
def test_a_config_gives_a_paper_s_files(run, tmp_path, capsys):
    assert run(CONFIG, "--output", "out", "--ties", "breslow") == 0
    assert "P for heterogeneity" in capsys.readouterr().out
    names = {path.name for path in (tmp_path / "out").iterdir()}
    assert {"report.html", "table1.docx", "table.tex", "forest.pdf", "curves.png"} <= names
    assert "from no model. The event is event." in (tmp_path / "out/report.html").read_text("utf-8")
    want = DacCox(time="time", event="event", covariates="x", ties="breslow", penalty="none")
    got = DacCoxModel.load("out/models/crude").summary()["coef"]
    assert_allclose(got, want.fit(study()).summary()["coef"])
    assert len(pd.read_csv("out/heterogeneity.csv")) == 1
    assert main(["table", "--model", "out", "--kind", "comparison", "--output", "t.csv"]) == 0
    assert {"female", "male"} <= set(pd.read_csv("t.csv")["level"])


@pytest.mark.slow
def test_the_exit_status_says_that_a_model_failed(run, tmp_path, capsys, no_figures):
    assert run(CONFIG.replace("ns(age", "ns(agee"), "--output", "out") == 3
    assert "'agee'" in capsys.readouterr().err
    assert "agee" in (tmp_path / "out" / "report.html").read_text()
    assert DacCoxModel.load("out/models/crude").n_subjects == 1500


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (CONFIG.replace("overall", "overal"), "In [models.adjusted]"),
        (CONFIG.replace("overall = true", 'input = "other"'), "share one input"),
        ('time = "time"\nmodels = 3', "each model is a section"),
    ],
)
def test_a_bad_config_is_refused(run, config, message, capsys):
    assert run(config) == 2
    assert message in capsys.readouterr().err
