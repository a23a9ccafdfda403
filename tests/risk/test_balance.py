"""Tables of balance, against the same means taken with pandas."""

import doctest
from pathlib import Path

import docx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from truth import patients

from spark_daccox import DacCoxWarning, DataError, balance, survival_curves
from spark_daccox.cli import main

COVARIATES = ["age", "female", "rare", "race"]


def treated(n=600):
    frame, rng = patients(n), np.random.default_rng(1)
    chance = 1 / (1 + np.exp(-0.06 * (frame.age - 70) + 0.5 * frame.female))
    has = rng.random((n, 25)) < np.linspace(0.5, 0.05, 25)
    arm = rng.random(n) < chance
    return frame.assign(
        arm=np.where(arm, "yes", "no"),
        w=np.where(arm, 1 / chance, 1 / (1 - chance)),
        dx=[" ".join(f"c{j:02}" for j in np.flatnonzero(row)) for row in has],
    )


def with_gaps(frame):
    gaps = {name: frame[name].mask(frame.id % k == 0) for k, name in enumerate(COVARIATES, 7)}
    return frame.assign(**gaps)


def by_hand(frame, by):
    terms = frame[["age", "female", "rare"]].astype(float)
    terms = terms.join(pd.get_dummies(frame.race).add_prefix("race=") * 1.0)
    terms.loc[frame.race.isna(), "race=black":] = np.nan
    gaps = frame[COVARIATES].isna().rename(columns="is.na({})".format)
    terms = terms.join(
        [gaps.loc[:, gaps.any()] * 1, frame.dx.str.get_dummies(" ").add_prefix("dx=")]
    )
    groups = frame[by]
    weighted = terms.mul(frame.w, axis=0).groupby(groups).sum()
    weighted /= terms.notna().mul(frame.w, axis=0).groupby(groups).sum()
    scale = np.sqrt(terms.groupby(groups).var().mean())
    means = {"smd": terms.groupby(groups).mean(), "smd_weighted": weighted}
    apart = (lambda m: m.iloc[1] - m.iloc[0]) if by == "arm" else (lambda m: m.max() - m.min())
    return pd.DataFrame({name: apart(mean) / scale for name, mean in means.items()})


def balanced(table, **options):
    return balance(table, **{"by": "arm", "covariates": COVARIATES, "weights": "w"} | options)


@pytest.mark.parametrize("by", ["arm", "site"])
@pytest.mark.parametrize("spoil", [lambda frame: frame, with_gaps])
def test_differences_equal_those_by_hand(by, spoil):
    frame = spoil(treated())
    got, want = balanced(frame, by=by, codes="dx").to_frame(), by_hand(frame, by)
    assert sorted(got.index) == sorted(want.index)
    assert_allclose(got[list(want)], want.loc[got.index], atol=1e-10)


@pytest.mark.slow
def test_files_in_pieces_give_the_same(tmp_path, engine):
    frame = with_gaps(treated()).sort_values(["race", "rare"])
    for k in range(4):
        frame[150 * k : 150 * (k + 1)].to_csv(tmp_path / f"{k}.csv", index=False)
    got = balanced(tmp_path, codes="dx", where='site != "west"', engine=engine).to_frame()
    want = by_hand(frame[frame.site != "west"], "arm")
    assert_allclose(got[list(want)], want.loc[got.index], atol=1e-10)


def test_four_subjects_by_hand():
    # The variances are 2 and 8. The means are 2 and 6, and by weight 2.5 and 5.
    frame = pd.DataFrame({"arm": [0, 0, 1, 1], "x": [1, 3, 4, 8], "w": [1, 3, 3, 1], "same": 0.1})
    got = balanced(frame, covariates="x,same")
    assert_allclose(got.to_frame()[["smd", "smd_weighted"]], [np.array([4, 2.5]) / 5**0.5, [0, 0]])
    assert got.table().to_frame().iloc[:3, 2:].to_numpy().tolist() == [
        ["2", "2", "", "4.0", "4.0", ""],
        ["2", "2", "", "1.6", "1.6", ""],
        ["2.0 (1.4)", "6.0 (2.8)", "1.789", "2.5 (1.2)", "5.0 (2.4)", "1.118"],
    ]


def test_the_example():
    example = doctest.DocTestParser().get_doctest(balance.__doc__, {}, "example", None, 0)
    assert doctest.DocTestRunner().run(example) == (0, 4)


def test_declared_levels_keep_their_order():
    frame = treated().assign(
        arm=lambda d: pd.Categorical(d.arm, ["yes", "no"], ordered=True),
        stage=lambda d: pd.Categorical(d.id % 3, [2, 1, 0], ordered=True),
    )
    got = balanced(frame, covariates="age,stage", weights=None).to_frame()
    assert list(got.index) == ["age", "stage=2", "stage=1", "stage=0"]
    assert_allclose(got.smd["age"], -by_hand(treated(), "arm").smd["age"])
    assert got.smd_weighted.isna().all()


def test_rows_without_a_group_or_a_weight_are_counted():
    frame = treated().assign(w=lambda d: d.w.mask(d.id <= 5), arm=lambda d: d.arm.mask(d.id > 597))
    with pytest.warns(DacCoxWarning, match="Dropped 8 of 600"):
        got = balanced(frame).to_frame()
    assert got.n_no["age"] + got.n_yes["age"] == 592
    assert "is.na(age)" not in got.index


def test_no_number_tells_apart_counts_in_one_ten():
    def shown(n_flagged, n_rare, covariates="flag,rare"):
        frame = pd.DataFrame({"arm": np.arange(1200) // 600, "w": 1.5})
        frame["flag"] = frame.index % 600 < n_flagged
        frame["dose"], frame["rare"] = 10.0 + 5 * frame.flag, frame.index < n_rare
        return balanced(frame, covariates=covariates, hide_small_counts=True)

    one, other = shown(41, 2), shown(50, 9)
    pd.testing.assert_frame_equal(one.to_frame(), other.to_frame())
    assert repr(one) == repr(other)
    assert one.to_frame().n_0.tolist() == [45, "<11"]
    assert one.to_frame().loc["rare", ["mean_0", "weighted_mean_0", "smd"]].isna().all()
    # A number with two values moves by steps of ten subjects or more.
    doses = pd.concat([shown(n, 0, "dose").to_frame() for n in range(41, 51)])
    assert doses.nunique()[["mean_0", "sd_0", "weighted_mean_0"]].max() <= 2


def test_the_love_plot_has_each_difference_once():
    got = balanced(treated(), covariates="age,female", categorical="female")
    (axes,), want = got.plot().axes, got.to_frame().loc[["female=1", "age"]]
    want = want.sort_values("smd", key=abs)
    assert [text.get_text() for text in axes.get_yticklabels()] == list(want.label)
    assert_allclose([line.get_xdata() for line in axes.lines[1:]], want.iloc[:, -2:].abs().T)


@pytest.mark.slow
def test_the_command_writes_the_table_and_the_plot(tmp_path, capsys):
    treated().to_csv(tmp_path / "in.csv", index=False)
    (tmp_path / "labels.csv").write_text("term,label\nage,=Age in years\narm=yes,Treated\n")
    (tmp_path / "study.toml").write_text(
        f'input = "{tmp_path}/in.csv"\ntime = "time"\nevent = "event"\n'
        'covariates = ["age", "race"]\n'
        f'labels = "{tmp_path}/labels.csv"\n[balance]\nby = "arm"\nweights = "w"\ncodes = "dx"\n'
    )
    config, out = ["--config", str(tmp_path / "study.toml")], tmp_path / "out"
    assert main(["balance", *config, "--output", str(out)]) == 0
    assert "Of 25 codes, the 20 commonest" in " ".join(capsys.readouterr().out.split())
    saved = pd.read_csv(out / "balance.csv", index_col="term")
    assert_allclose(saved.smd_weighted, by_hand(treated(), "arm").smd_weighted[saved.index])
    assert not saved.label["age"].startswith("=")
    (table,) = docx.Document(out / "balance.docx").tables
    assert [cell.text for cell in table.rows[1].cells[1:4]] == ["no", "Treated", "SMD"]
    assert table.rows[4].cells[0].text == "=Age in years"
    assert (out / "love.png").read_bytes().startswith(b"\x89PNG")
    assert main(["fit", *config]) == 0


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"by": "ar"}, "Did you mean 'arm'"),
        ({"by": "id"}, "2 to 20 groups, and column 'id' has 600"),
        ({"covariates": ()}, "Give covariates="),
        ({"covariates": "arm"}, "is by="),
        ({"covariates": "name"}, "like an identifier"),
        ({"covariates": "pat*"}, "like an identifier"),
        ({"weights": "noise"}, "negative"),
        ({"id": "patient"}, "repeats an id.*one row a subject"),
        ({"missing": "error"}, "Values are missing"),
    ],
)
def test_refusals(options, words):
    frame = with_gaps(treated())
    frame = frame.assign(name="p" + frame.id.astype(str), patient="p" + (frame.id // 4).astype(str))
    with pytest.raises(DataError, match=words):
        balanced(frame, **options)


def test_the_manual_s_weights_from_spark_ml(spark, tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "comparing.md").read_text(encoding="utf-8")
    frame = treated(2000).assign(treated=lambda d: (d.arm == "yes") * 1).drop(columns="w")
    variables = {"cohort": spark.createDataFrame(frame)}
    monkeypatch.chdir(tmp_path)
    exec(page.split("```python")[1].split("```")[0], variables)
    found = variables["table"].to_frame()
    assert found.smd["age"] > 0.4
    assert found.smd_weighted.abs().max() < 0.02
    options = {"time": "time", "event": "event", "by": "treated", "weights": "w"}
    here = survival_curves(variables["weighted"].toPandas(), **options)
    for ask in (lambda curves: curves.test(), lambda curves: curves.restricted_mean(20)):
        pd.testing.assert_frame_equal(ask(variables["curves"]), ask(here))
