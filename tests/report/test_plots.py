import io
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pytest
from numpy.testing import assert_allclose
from report import examples

from spark_daccox import DataError

AWKWARD = ["$x^$ and $y", r"\frac{1", "_first", examples.MARKUP, "50% #1"]


def saved(figure, kind):
    file = io.BytesIO()
    figure.savefig(file, format=kind)
    return file.getvalue()


def texts(figure):
    root = ElementTree.fromstring(saved(figure, "svg"))
    return [node.text for node in root.iter("{http://www.w3.org/2000/svg}text")]


def marks(axes, marker):
    """{row: x} of the markers of one shape."""
    lines = [line for line in axes.lines if line.get_marker() == marker]
    return {int(y): x for line in lines for x, y in line.get_xydata()}


def labels(figure):
    """Of a forest plot's rows."""
    left = min(text.get_position()[0] for text in figure.axes[0].texts)
    found = (text for axes in figure.axes for text in axes.texts if text.get_position()[0] == left)
    return [text.get_text() for text in found if text.get_text()]


@pytest.fixture(scope="module")
def five():
    return examples.fit(per={"age": 10}, level=0.9)


@pytest.fixture(scope="module")
def odd():
    return examples.odd_fit(covariates=examples.FIVE + examples.ODD, reference=None)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["forest", "path", "survival", "calibration"])
def test_saves_for_a_journal_and_shows_in_a_notebook(five, name):
    owner = five.evaluate(examples.cohort(500), [7, 30]) if name == "calibration" else five
    figure = getattr(owner, f"plot_{name}")()
    pdf = saved(figure, "pdf")
    assert b"/FontFile2" in pdf  # TrueType
    assert b"/Type3" not in pdf
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert figure.get_figwidth() <= 7.21


@pytest.mark.slow
def test_pyplot_is_never_imported():
    code = (
        "import sys, io, pandas; from spark_daccox import DacCox;"
        "table = pandas.DataFrame({'t': range(30), 'e': 1, 'x': [0, 1, 3] * 10});"
        "model = DacCox(time='t', event='e', covariates='x').fit(table);"
        "model.plot_survival().savefig(io.BytesIO()); print('matplotlib.pyplot' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_forest_draws_each_term_at_its_values(five):
    table, (axes,) = five.summary(), five.plot_forest().axes
    assert axes.get_xscale() == "log"
    assert_allclose([marks(axes, "s")[row] for row in range(5)], table["hazard_ratio"])
    bars = np.array(axes.collections[-1].get_segments())
    assert_allclose(bars[:, :, 0], table[["lower", "upper"]])
    rows = {text.get_text(): text.get_position()[1] for text in axes.texts}
    ratio = "{hazard_ratio:.2f} ({lower:.2f}–{upper:.2f})".format(**table.loc["age"])
    assert rows["age, per 10"] == rows[ratio] == 0
    assert "HR (90% CI)" in rows


def test_infinite_and_vague_terms_get_arrows_and_leave_the_axis_alone(odd):
    (plain,) = odd.plot_forest(terms=examples.FIVE).axes
    figure = odd.plot_forest()
    (axes,) = figure.axes
    assert_allclose(axes.get_xlim(), plain.get_xlim(), rtol=1e-12)
    assert set(marks(axes, "s")) == set(range(5))
    assert (set(marks(axes, "<")), set(marks(axes, ">"))) == ({5, 7}, {6, 7})
    assert {"0 (not estimable)", "∞ (not estimable)"} <= set(texts(figure))
    assert "copy" not in texts(figure)


@pytest.mark.parametrize("terms", [["never"], ["vague"], ["always", "copy"]])
def test_forest_of_odd_terms_alone_has_a_usable_axis(odd, terms):
    figure = odd.plot_forest(terms=terms)
    low, high = figure.axes[0].get_xlim()
    assert 0.01 < low < 1 < high < 100
    assert "1" in texts(figure)


@pytest.mark.slow
@pytest.mark.parametrize("n", [9, 300])
def test_no_text_overlaps_or_leaves_the_figure(wide, n):
    figure = wide.plot_forest(top=n)
    figure.set_dpi(300)
    renderer = figure.canvas.get_renderer()
    assert len(labels(figure)) == n
    for axes in figure.axes:
        assert min(text.get_size() for text in axes.texts) >= 7
        boxes = [text.get_window_extent(renderer) for text in axes.texts]
        assert all(figure.bbox.contains(x, y) for box in boxes for x, y in box.corners())
        boxes += [axes.bbox, *(text.get_window_extent(renderer) for text in axes.get_xticklabels())]
        low, high = np.array([[box.min, box.max] for box in boxes]).transpose(1, 0, 2)
        reaches = (low[:, None] <= high).all(axis=2)
        assert (reaches & reaches.T).sum() == len(boxes)  # each overlaps itself alone


def test_forest_chooses_and_orders_terms(five):
    def drawn(**keywords):
        return [label.split(",")[0] for label in labels(five.plot_forest(**keywords))]

    assert drawn(top=3) == ["age", "male", "pm25"]  # not `old`, whose coefficient is larger
    assert drawn(terms=["pm25", "age"]) == ["pm25", "age"]
    assert drawn(sort=True) == ["male", "age", "pm25", "cost", "old"]
    assert five.plot_forest(limits=(0.5, 2)).axes[0].get_xlim() == (0.5, 2)
    assert len(five.plot_forest(columns=2).axes) == 2


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"terms": ["pm2.5"]}, "Did you mean 'pm25'"),
        ({"limits": (0, 2)}, "two rising hazard ratios"),
        ({"top": 0}, "top takes"),
    ],
)
def test_forest_refuses_bad_keywords(five, keywords, message):
    with pytest.raises(DataError, match=message):
        five.plot_forest(**keywords)


@pytest.mark.slow
def test_markup_stays_text(five):
    names = dict(zip(examples.FIVE, AWKWARD, strict=True))
    table = examples.cohort(500).rename(columns=names | {"noise": "a\x00b"})
    table["dual"] = np.resize(AWKWARD, 500)
    model = examples.fit(table, covariates=[*AWKWARD, "a\x00b"], strata="dual")
    assert {*AWKWARD, "a b"} <= set(texts(model.plot_forest()))
    assert set(AWKWARD) <= set(texts(five.plot_path(labels=names)))
    assert {*model.baseline()["stratum"], "$t$"} <= set(texts(model.plot_survival(xlabel="$t$")))


def test_nothing_to_draw_says_so():
    table = examples.cohort(400).assign(pair=lambda t: t.index // 4)
    empty = examples.fit(table, covariates="noise", inference="textbook")
    assert texts(empty.plot_forest()) == ["No term was selected."]
    assert "Chosen: 0 terms" in texts(empty.plot_path())
    assert "no term was penalized" in texts(examples.fit(table, unpenalized="*").plot_path())[0]
    matched = examples.fit(table, strata="pair", penalty="none")
    assert "no penalty" in texts(matched.plot_path())[0]
    assert "no curve" in texts(matched.plot_survival())[0]
    assert "no calibration" in texts(matched.evaluate(table).plot_calibration())[0]


@pytest.mark.parametrize("p", [1, 5, 574])
def test_path_is_linear_between_knots(p, request):
    model = request.getfixturevalue("wide") if p > 5 else examples.fit(covariates=examples.FIVE[:p])
    path, table, figure = model.path(), model.summary(), model.plot_path()
    knots = path.drop_duplicates("knot").set_index("knot")
    upper, lower = figure.axes[:2]
    first = path["term"][path["knot"] == 1].item()
    coef = path[path["term"] == first].set_index("knot")["coef"].reindex(knots.index, fill_value=0)
    x, y = upper.lines[0].get_xydata().T
    on_log_part = x >= max(knots["lambda"].iloc[-2], knots["lambda"][0] / 1e4)
    expected = np.interp(-x, -knots["lambda"], coef)
    assert_allclose(y[on_log_part], expected[on_log_part], atol=1e-12)
    assert_allclose(y[-1], table["coef_unpenalized"][first])
    assert sum(len(bundle.get_segments()) for bundle in upper.collections) == max(p - 6, 0)

    bic, dot = lower.lines[:2]
    assert len(bic.get_xdata()) == len(knots) > p
    assert_allclose(dot.get_xydata(), [[bic.get_xdata()[knots["bic"].argmin()], 0]])
    chosen = lower.get_legend().get_texts()[0].get_text()
    assert chosen.startswith(f"Chosen: {table['selected'].sum()} term")


def test_survival_steps_down_from_one():
    model = examples.fit(examples.cohort().assign(state=lambda t: t.index % 12), strata="state")
    lines, first = model.plot_survival().axes[0].lines, model.baseline().iloc[0]
    assert_allclose(lines[0].get_xydata()[:2], [[0, 1], [first["time"], first["survival"]]])
    assert {line.get_drawstyle() for line in lines} == {"steps-post"}
    assert len({(line.get_color(), line.get_linestyle()) for line in lines}) == 12


@pytest.mark.slow
def test_calibration_has_a_square_panel_for_each_time_and_counts_missing_groups():
    judged = examples.fit(hide_small_counts=True).evaluate(examples.cohort(), [3, 29])
    table, figure = judged.calibration, judged.plot_calibration()
    for axes, (_, group) in zip(figure.axes, table.dropna().groupby("time"), strict=True):
        assert_allclose(axes.lines[1].get_xydata(), group[["predicted", "observed"]])
        assert axes.get_xlim() == axes.get_ylim()
        assert axes.get_ylim()[1] >= group["upper"].max()
    assert f"{table['observed'].isna().sum()} of 10 groups not shown" in texts(figure)


def test_a_long_label_keeps_its_end():
    name = "Type 2 diabetes with renal manifestations, not stated as uncontrolled (250.22)"
    model = examples.fit(examples.cohort(200).rename(columns={"age": name}), covariates=[name])
    assert "Type 2 diabetes with renal manifestations, not sta… (250.22) " in repr(model)
