"""Whatever shows a penalized model shows its full fit, with selection as a mark."""

import re

import numpy as np
import pandas as pd
import pytest
from many.studies import study
from numpy.testing import assert_allclose

from spark_daccox import DacCox, fit_many

NOISE = [f"z{i}" for i in range(7)]
RATIO = "HR (95% CI)"


@pytest.fixture(scope="module")
def table():
    noise = np.random.default_rng(1).normal(size=(1500, len(NOISE)))
    return study().join(pd.DataFrame(noise, columns=NOISE))


def cox(**keywords):
    usual = {"time": "time", "event": "event", "covariates": ["age", "x", "ill", *NOISE]}
    return DacCox(**usual | keywords)


def texts(figure):
    return [text.get_text() for text in (*figure.texts, *figure.axes[0].texts)]


def test_every_term_is_shown_as_the_full_fit_has_it(table):
    sparse, full = cox().fit(table), cox(penalty="none").fit(table)
    got, want = (model.table().to_frame() for model in (sparse, full))
    assert list(got.pop("Selected")) == ["Yes"] * 3 + ["No"] * 7
    pd.testing.assert_frame_equal(got, want)
    printed = [[line.split() for line in repr(m).splitlines()[4:14]] for m in (sparse, full)]
    assert [line[:-1] for line in printed[0]] == printed[1]
    assert [line[-1] for line in printed[0]] == ["yes"] * 3 + ["no"] * 7
    drawn = sparse.plot_forest()
    assert set(want[RATIO]) <= set(texts(drawn))
    squares = {
        line.get_markerfacecolor() == "white": list(line.get_ydata())
        for line in drawn.axes[0].lines
        if line.get_marker() == "s"
    }
    assert squares == {False: [0, 1, 2], True: list(range(3, 10))}
    assert "shrunk" not in repr(sparse) + repr(sparse.table())


def test_a_figure_of_the_largest_terms_widens_their_intervals(table):
    figure = cox().fit(table).plot_forest(top=2)
    want = cox(penalty="none", level=0.99).fit(table).summary().loc[["x", "ill"]]  # 1 - .05 × 2/10
    bars = np.array(figure.axes[0].collections[-1].get_segments())
    assert_allclose(bars[:, :, 0], want[["lower", "upper"]], rtol=1e-5)
    assert "HR (99% CI)" in texts(figure)
    assert "2 of 10 terms" in texts(figure)[0]


def test_textbook_inference_shows_only_the_selected_terms(table):
    model = cox(inference="textbook").fit(table)
    got = model.table(decimals=4).to_frame().set_index("variable")
    assert list(got.index) == ["age", "x", "ill"]
    assert got.loc["x", RATIO].startswith(f"{np.exp(model.summary()['coef']['x']):.4f}")
    assert "HR (95% CI)" in texts(model.plot_forest(top=2))
    assert "shrunk toward no effect" in repr(model)


@pytest.mark.parametrize("inference", ["corrected", "textbook"])
def test_a_comparison_is_of_the_full_fits(table, inference):
    models = fit_many(table, {"a": cox(inference=inference), "b": cox(penalty="none")})
    got = models.table("comparison", terms=["x", "z0"], decimals=4).to_frame().set_index("level")
    assert list(got.loc["a", RATIO]) == list(got.loc["b", RATIO])


def test_shrinkage_is_claimed_only_where_it_happened(table):
    free = cox(covariates="x,z0", unpenalized="x,z0", inference="textbook").fit(table)
    assert "with no shrinkage" in repr(free)
    assert "with no shrinkage" in " ".join(repr(free.table()).split())
    # Once its proxy is dropped, the term takes up the proxy's share of the effect.
    proxy = table.assign(proxy=table["x"] + 0.3 * table["z1"])
    moved = cox(covariates="x,proxy", unpenalized="x", inference="textbook").fit(proxy)
    coef, full = moved.summary().loc["x", ["coef", "coef_unpenalized"]]
    assert coef > full > 0
    assert "shrunk toward" not in repr(moved) + " ".join(repr(moved.table()).split())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::spark_daccox.DacCoxWarning")
def test_a_term_with_one_limit_or_none_is_shown_as_such(table, tmp_path):
    table = table.assign(never=(1 - table["event"]) * (table["id"] < 15), one=table["site"] == 0)
    model = cox(covariates="x,never,one", cluster="site", penalty="none").fit(table)
    got, upper = model.table().to_frame().set_index("variable"), model.summary()["upper"]["never"]
    assert list(got.loc["never", [RATIO, "P"]]) == [below := f"Below {upper:.2f}", ""]
    assert re.fullmatch(r"\d\.\d\d \(no interval\)", got.loc["one", RATIO])
    assert f"below {upper:#.4g}" in repr(model)
    assert below in texts(model.plot_forest())
    model.save(tmp_path / "model")
    assert below in (tmp_path / "model" / "report.html").read_text(encoding="utf-8")


def test_the_largest_effects_over_time_have_wider_bands(table):
    more = pd.DataFrame(np.random.default_rng(2).normal(size=(1500, 14))).add_prefix("v")
    judged = (
        cox(covariates="*", penalty="none")
        .fit(rows := more.join(table[["time", "event"]]))
        .evaluate(rows)
    )
    chosen = judged.plot_over_time()
    term = chosen.axes[0].get_title("left")
    wide, plain = (
        np.ptp(figure.axes[0].collections[0].get_paths()[0].vertices[:, 1])
        for figure in (chosen, judged.plot_over_time(terms=[term]))
    )
    assert wide > plain
    assert "12 of 14 terms" in chosen.texts[0].get_text()
