from pathlib import Path

import pandas as pd
import pyarrow.parquet as pq
import pytest

from spark_daccox import limits
from spark_daccox.cli import main

PLANTED = {
    "II": [0.4] * 4 + [0.2] * 4 + [0.1] * 4 + [0.05] * 4 + [0] * 4,
    "IV": ([0.08] * 3 + [0.04] * 3 + [0.02] * 3 + [0]) * 2,
}


@pytest.fixture
def run(capsys):
    """Gives what the command printed."""

    def simulate(output, *flags, status=0, **options):
        given = [f"--{name}={value}" for name, value in options.items()]
        assert main(["simulate", f"--output={output}", *flags, *given]) == status
        return capsys.readouterr()[bool(status)]

    return simulate


@pytest.mark.parametrize("name", ["II", "IV"])
def test_pieces_hold_the_seeded_frame(run, name, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "SIMULATED_CELLS", 8_000)
    options = {"scenario": name, "subjects": 1_001, "p": 20, "correlation": 0.2}
    text = run(tmp_path / "out", **options, seed=3)
    run(tmp_path / "again", **options, seed=3, threads=1)
    run(tmp_path / "other", **options, seed=4)

    written, again, other = (pd.read_parquet(tmp_path / f) for f in ("out", "again", "other"))
    pd.testing.assert_frame_equal(written, again)
    assert len(list((tmp_path / "out").glob("*.parquet"))) > 2
    assert written["id"].unique().tolist() == list(range(1, 1_002))
    assert written["x20"].is_unique
    assert not set(written["x20"]) & set(other["x20"])
    assert f"{written['event'].sum():,} events" in text
    assert pd.read_csv(tmp_path / "out" / "_truth.csv")["coef"].tolist() == PLANTED[name]


def test_every_medicare_patient_has_a_zip_with_exposures(run, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "SIMULATED_ZIPS", 20)
    run(tmp_path / "out", scenario="medicare", subjects=500)

    patients, exposures = (
        pq.read_table(tmp_path / "out" / name).to_pandas(date_as_object=False)
        for name in ("patients", "exposures")
    )
    assert patients["id"].tolist() == list(range(1, 501))
    assert not exposures.duplicated(["zip", "date"]).any()
    days = patients[["zip", "index_date"]].merge(
        pd.Series(pd.to_timedelta(range(31), "D"), name="day"), how="cross"
    )
    days = days.assign(date=days["index_date"] + days["day"])
    assert days.merge(exposures, "left", ["zip", "date"]).notna().all(axis=None)
    assert patients.notna().all(axis=None)
    assert (patients["dx_001"].dtype, exposures["pm25"].dtype) == ("int8", "float32")
    assert len(pd.read_csv(tmp_path / "out" / "_truth.csv")) == 579


@pytest.mark.slow
def test_both_example_models_recover_the_planted_effects(run, tmp_path, monkeypatch, no_figures):
    monkeypatch.chdir(tmp_path)
    run("data/medicare", scenario="medicare", subjects=20_000)
    truth = pd.read_csv("data/medicare/_truth.csv", index_col="term")["coef"]
    for name, terms in ("medicare", 574), ("medicare_daily", 579):
        config = Path(__file__).parents[2] / "conf" / f"{name}.toml"
        assert main(["fit", "--config", str(config), "--output", name]) == 0
        table = pd.read_csv(f"{name}/coefficients.csv", index_col="term")
        assert set(table.index) == set(truth.index[:terms])
        z = ((table["coef_unpenalized"] - truth) / table["se_unpenalized"]).dropna()
        assert len(z) > 560
        assert z.abs().max() < 4.5
        assert z.std() == pytest.approx(1, abs=0.12)


def test_an_output_is_replaced_only_when_asked(run, tmp_path):
    run(tmp_path / "out", subjects=10)
    assert "--overwrite" in run(tmp_path / "out", subjects=20, status=2)
    run(tmp_path / "out", "--overwrite", subjects=30)
    assert len(pd.read_parquet(tmp_path / "out")) == 30


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subjects": 0}, "--subjects of at least 1"),
        ({"seed": -1}, "--seed of 0 or more"),
        ({"scenario": "II", "p": 15}, "at least 16"),
        ({"correlation": 1}, "from 0 to below 1"),
        ({"scenario": "medicare", "p": 50}, "--p is for scenarios I to IV"),
    ],
)
def test_bad_options_write_nothing(run, options, message, tmp_path):
    assert message in run(tmp_path / "out", status=2, **options)
    assert not list(tmp_path.iterdir())
