"""The demo's study: simulated claims, their cohort, and the daily model.

What happened to each patient is in no file, so these tests ask the simulator itself.
"""

import contextlib
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from spark_daccox import DacCox, DataError
from spark_daccox.claims import build_cohort
from spark_daccox.cli import main
from spark_daccox.simulate import claims

try:
    import tomllib
except ImportError:
    import tomli as tomllib

CONF = Path(__file__).parents[2] / "conf"
SUBJECTS, SEED = 51_000, 1  # more than one file


def config_of(name):
    return tomllib.loads((CONF / name).read_text())


def simulate(folder, subjects, seed):
    flags = [f"--subjects={subjects}", f"--seed={seed}", f"--output={folder}"]
    assert main(["simulate", "--scenario=claims", *flags]) == 0
    return folder


@pytest.fixture(scope="module")
def folder(spark, tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    simulate(folder, SUBJECTS, SEED)
    paths = [f"--{name}={folder / name}" for name in ("claims", "beneficiaries", "areas", "output")]
    with contextlib.redirect_stderr(io.StringIO()) as said:
        assert main(["cohort", f"--config={CONF / 'simulated_cohort.toml'}", *paths]) == 0
    assert "warning: " not in said.getvalue()  # The demo's files deserve none.
    return folder


def test_the_cohort_finds_what_happened_to_each_patient(folder):
    places = claims.draw_places(SEED)
    happened = []
    for ids, p, _ in (claims.piece(places, SUBJECTS, SEED, number) for number in (0, 1)):
        end = np.minimum(np.minimum(p.discharged + 30, claims.END), p.leaves - 1)
        event = np.minimum(p.readmitted, p.death)
        eligible = p.diagnoses[:, :2].any(axis=1) & p.has_record & ~p.died_in_stay
        eligible &= p.discharged < np.minimum(p.leaves, claims.END)
        columns = {
            "id": ids.to_pylist(),
            "time": np.maximum(np.minimum(event, end) - p.discharged, 0.5),
            "event": (event <= end).astype(int),
            "poverty": places.areas["poverty"][p.place],
            "dual": p.dual.astype(int),
        }
        happened.append(pd.DataFrame(columns)[eligible])
    expected = pd.concat(happened, ignore_index=True)

    cohort = pd.read_parquet(folder / "output").sort_values("id", ignore_index=True)

    pd.testing.assert_frame_equal(cohort[list(expected)], expected, check_dtype=False)
    assert set(cohort["outcome"]) == {"readmission", "death", "censored"}
    assert {"428", "I50"} <= set(cohort["phecodes"].explode())


def write_fixed_width(table, path):
    """Returns the layout. Dates are written as CMS does, with zeros for a missing one."""
    cells = table.astype(object).where(table.notna(), "").astype(str)
    for name in cells.filter(regex="_DT$"):
        cells[name] = cells[name].str.replace("-", "").str.zfill(8)
    widths = pd.Series({name: max(cells[name].str.len().max(), 1) for name in cells})
    lines = ("".join(map(str.ljust, row, widths)) + "\r\n" for row in cells.to_numpy())
    path.write_bytes("".join(lines).encode())
    return pd.DataFrame({"start": widths.cumsum() - widths + 1, "width": widths}).rename_axis(
        "name"
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::spark_daccox.DacCoxWarning")
def test_fixed_width_files_give_the_same_cohort_under_the_cms_config(spark, tmp_path, monkeypatch):
    monkeypatch.setattr("spark_daccox.limits.TEXT_PIECE_BYTES", 20_000)
    simulate(tmp_path, 3000, SEED)
    tables = ("claims", "beneficiaries")
    for name in tables:
        layout = write_fixed_width(pd.read_parquet(tmp_path / name), tmp_path / f"{name}.dat")
        layout.to_csv(tmp_path / f"{name}.layout.csv")
    config = config_of("cms_heart_failure.toml") | {"study_end": "2016-12-31"}
    fixed_files = [tmp_path / f"{name}.dat" for name in tables]

    cohort, attrition = build_cohort(*(tmp_path / name for name in tables), **config)
    fixed, fixed_attrition = build_cohort(*fixed_files, **config)

    got = cohort.toPandas().set_index("id").sort_index()
    assert fixed.schema == cohort.schema
    pd.testing.assert_frame_equal(
        fixed.toPandas().set_index("id").sort_index(), got, check_exact=True
    )
    pd.testing.assert_frame_equal(fixed_attrition, attrition)
    with pytest.raises(DataError, match="Check that it is this file's layout"):
        build_cohort(*fixed_files, **config, layout=tmp_path / "claims.layout.csv")

    # The simulation knows which stay is the index stay, and so which are in the year before it.
    places = claims.draw_places(SEED)
    ids, _, stays = claims.piece(places, 3000, SEED, 0)
    rows = pd.DataFrame(dict(zip(stays._fields[:-1], stays, strict=False)))
    rows["id"] = ids.take(stays.who).to_pylist()
    rows["codes"] = [
        {claims.DIAGNOSES[k][int(late)][:3] for k in np.flatnonzero(has[:-1])}
        for has, late in zip(stays.diagnoses, stays.discharged >= claims.ICD10_START, strict=True)
    ]
    # A secondary heart failure still leads a claim that has no other code.
    is_alone = stays.diagnoses.sum(axis=1) == 1
    rows["heart_leads"] = stays.diagnoses[:, 0] & (~stays.is_secondary | is_alone)
    main = rows[rows["is_main"]].sort_values("discharged").groupby("id")
    start = rows["id"].map(main["admitted"].min())
    history = rows[rows["is_main"] | rows["discharged"].between(start - 365, start)]
    assert rows.groupby("id")["heart_leads"].any()[got.index].all()
    # Where the main stay does not qualify, the patient's readmission may.
    index_day = pd.to_datetime(got["index_date"]).to_numpy("datetime64[D]").astype(int)
    got = got[index_day == main["discharged"].max()[got.index]]
    assert main["heart_leads"].any()[got.index].all()
    codes = history.groupby("id")["codes"].agg(lambda each: sorted(set().union(*each)))
    hospitals = main["facility"].last().map(lambda k: claims.FACILITIES[k].number)
    assert len(got) > 1000
    assert history["id"][~history["is_main"]].isin(got.index).sum() > 300
    assert [[c for c in each if c not in ("E888", "W19")] for each in got["phecodes"]] == list(
        codes[got.index]
    )
    assert got["hospital"].tolist() == hospitals[got.index].tolist()


@pytest.mark.slow
def test_the_seed_decides_the_files(tmp_path):
    first, same, other = (
        pd.read_parquet(simulate(tmp_path / name, 50, seed) / "claims")
        for name, seed in {"a": 1, "b": 1, "c": 2}.items()
    )

    assert first.equals(same)
    assert not first.equals(other)


def fit(folder, config, **keywords):
    keywords |= config_of(config)
    return DacCox(engine="local", **keywords).fit(str(folder / "output")).summary()


def test_the_daily_model_recovers_the_planted_effects(folder):
    summary = fit(folder, "heart_failure_daily.toml", daily=str(folder / "exposures"))

    planted = pd.read_csv(folder / "_truth.csv", index_col="term")["coef"]
    assert set(planted.index) <= set(summary.index)
    # Unpenalized estimates are normal about the truth, which is 0 for a term not planted.
    z = (summary["coef_unpenalized"].sub(planted, fill_value=0)) / summary["se_unpenalized"]
    assert z.notna().all()
    assert z.abs().max() < 4
    pm25 = summary.loc["pm25"]
    assert 1 < pm25["lower"] < np.exp(10 * planted["pm25"]) < pm25["upper"]
    clear = planted.abs() > 6 * summary["se_unpenalized"][planted.index]
    assert clear.sum() >= 10
    assert summary["selected"][planted.index[clear]].all()
    assert summary["selected"].drop(planted.index).mean() < 0.1


def test_the_static_model_takes_the_covariates_and_nothing_else(folder):
    terms = fit(folder, "heart_failure.toml").index

    areas = set(pd.read_parquet(folder / "areas")) - {"zip"}
    own = {"age", "sex", "race", "year", "month", "charlson", "dual", "phecodes"}
    assert {term.partition("=")[0] for term in terms} == own | areas
