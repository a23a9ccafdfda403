"""A file as people really save it fits as the clean one does."""

import decimal
import gzip
import io
import re
from collections import Counter

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose
from truth import DAILY, fit, patients, with_exposures

from spark_daccox import DataError

TERMS = ["age", "female", "income", "race"]


def sample():
    frame = patients(200, days=30).assign(income=lambda d: (d.noise * 9000 + 40000).round(2))
    frame["race"] = frame.race.replace("other", "métis")
    frame.loc[[3, 50], "age"] = np.nan
    return frame[["id", "time", "event", *TERMS]]


def text(encoding="utf-8", change=lambda t: t, frame=lambda d: d, **how):
    def write(folder):
        content = change(frame(sample()).to_csv(index=False, **how))
        (folder / "rows.csv").write_bytes(content.encode(encoding))

    return write


def zipped(folder):
    (folder / "rows.tsv.gz").write_bytes(
        gzip.compress(sample().to_csv(index=False, sep="\t").encode())
    )


def many_files(folder):
    sample()[:90].to_csv(folder / "a.csv", index=False)
    sample()[90:].iloc[:, ::-1].rename(columns=str.upper).to_csv(folder / "b.csv", index=False)


def typed_parquet(folder):
    frame = sample().astype({"event": "boolean", "female": "Int8", "race": "category"})
    frame["income"] = [decimal.Decimal(f"{value:.2f}") for value in frame.income]
    frame.to_parquet(folder / "rows.parquet")


def partitioned(folder):
    pq.write_to_dataset(pa.Table.from_pandas(sample()), str(folder), partition_cols=["female"])


FORMS = {
    "bom": text("utf-8-sig"),
    "utf16": text("utf-16", sep="\t"),
    "windows": text("cp1252", lambda t: t.replace("\n", "\r\n")),
    "old mac": text(change=lambda t: t.replace("\n", "\r")),
    "decimal comma": text(sep=";", decimal=","),
    "pipes and spaces": text(change=lambda t: t.replace("|", " | "), sep="|", na_rep="."),
    "thousands": text(frame=lambda d: d.assign(income=d.income.map("{:,.2f}".format))),
    "title and gaps": text(change=lambda t: "Cohort extract\n\n" + t + "\n,,,,,,\n", na_rep="NULL"),
    "yes and no": text(frame=lambda d: d.assign(event=np.where(d.event, "Yes", "no")), na_rep="NA"),
    "gzip": zipped,
    "many files": many_files,
    "typed parquet": typed_parquet,
    "partitioned": partitioned,
    "stata": lambda folder: sample().to_stata(folder / "rows.dta", write_index=False, version=118),
}
ON_SPARK = ["utf16", "many files", "partitioned"]  # the workers run the same readers


@pytest.mark.parametrize(
    ("form", "where"),
    [(form, "local") for form in FORMS]
    + [pytest.param(form, "spark", marks=pytest.mark.spark) for form in ON_SPARK],
)
def test_each_form(form, where, tmp_path, request):
    if where == "spark":
        request.getfixturevalue("spark")
    FORMS[form](tmp_path)
    got, want = fit(tmp_path, TERMS, engine=where), fit(sample(), TERMS)
    assert list(got.summary().index) == list(want.summary().index)
    assert_allclose(got.summary().coef, want.summary().coef, rtol=1e-8)
    assert got.n_dropped == 2


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%Y%m%d", "%d%b%Y", "%m/%d/%Y"])
def test_dates(form, tmp_path):
    frame, daily = with_exposures()
    frame.to_csv(tmp_path / "rows.csv", index=False, date_format=form)
    daily.to_csv(tmp_path / "daily.csv", index=False, date_format=form)
    got = fit(tmp_path / "rows.csv", daily=tmp_path / "daily.csv", **DAILY)
    assert_allclose(got.summary().coef, fit(frame, daily=daily, **DAILY).summary().coef, rtol=1e-8)


def test_a_spelling_is_decided_by_the_whole_column(tmp_path):
    # The first file alone would pass for plain decimals, and its ward for a number.
    frame = patients(days=30).assign(cost=lambda d: 1000 + d.id * 7 % 900)
    frame["ward"] = np.where(frame.id <= 100, "07", np.where(frame.id % 2, "A", "B"))
    saved = frame[["time", "event", "ward"]].assign(cost=[f"{c / 1000:.3f}" for c in frame.cost])
    saved.loc[399, "cost"] += ",0"
    saved[:100].to_csv(tmp_path / "a.csv", index=False, sep=";")
    saved[100:].to_csv(tmp_path / "b.csv", index=False, sep=";")
    got, want = (
        fit(table, ["cost", "ward"], decimal="comma").summary() for table in (tmp_path, frame)
    )
    assert list(got.index) == ["cost", "ward=A", "ward=B"]
    assert_allclose(got.coef, want.coef, rtol=1e-8)


@pytest.mark.slow
def test_a_stray_value_late_in_a_large_file(tmp_path):
    frame = pd.DataFrame({"time": 1, "event": 1, "age": ["70"] * 400_000 + ["90+"]})
    frame.to_csv(tmp_path / "rows.csv", index=False)
    with pytest.raises(DataError, match=r"'age'.* 1 of its 400,001 .*'90\+'"):
        fit(tmp_path / "rows.csv", ["age"])


CLEAN = sample()[:60].to_csv(index=False, lineterminator="\n").encode()
JUNK = [b"", b"7", b'"', b",", b"\n", b"-", b"e99", b"NA", b"\0", b";"]
SOUND_ROW = r"[1-9]\d*,[1-9]\d*\.\d+,[01],([1-9]\d*\.\d+)?,[01],[1-9]\d*\.\d+,(black|métis|white)\n"


def damaged(rng):
    content = CLEAN
    for _ in range(rng.choice([1, 1, 2, 4])):
        at, removed = rng.integers(len(CLEAN)), rng.choice([0, 1, rng.integers(30)])
        added = rng.bytes(rng.integers(5)) if rng.random() < 0.2 else JUNK[rng.integers(len(JUNK))]
        content = content[:at] + added + content[at + removed :]
    return content


def as_sound_table(content):
    """None, unless the damage only changed some digits or took whole rows."""
    header = CLEAN.decode().splitlines()[0]
    if re.fullmatch(f"{header}\n({SOUND_ROW})+", content.decode(errors="replace"), re.ASCII):
        table = pd.read_csv(io.BytesIO(content))
        return table if table.id.is_unique else None
    return None


@pytest.mark.slow
def test_damaged_text_is_refused_or_fitted_and_sound_text_is_fitted(tmp_path):
    rng, path, outcomes = np.random.default_rng(0), tmp_path / "rows.csv", Counter()
    options = {"id": "id", "penalty": "adaptive-lasso"}
    for content in (damaged(rng) for _ in range(150)):
        path.write_bytes(content)
        table = as_sound_table(content)
        try:
            model = fit(path, TERMS, **options)
        except DataError:
            assert table is None, content
            outcomes["refused"] += 1
            continue
        assert np.isfinite(model.summary().coef).all(), content
        if table is not None:
            got, want = model.summary(), fit(table, TERMS, **options).summary()
            assert_allclose(got.coef_unpenalized, want.coef_unpenalized, rtol=1e-8)
        outcomes["fitted" if table is None else "sound"] += 1
    assert min(outcomes[kind] for kind in ("refused", "fitted", "sound")) >= 5, outcomes
