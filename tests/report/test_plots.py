import io
import itertools
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pytest
from numpy.testing import assert_allclose
from report import examples

from spark_daccox.errors import DataError
from spark_daccox.report import formats, plots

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


@pytest.mark.parametrize(
    "draw",
    [
        lambda: plots.forest(examples.fit()[0]),
        lambda: plots.path(examples.fit()[1], 3),
        lambda: plots.survival(examples.curves()),
        lambda: plots.calibration(examples.calibration()),
    ],
    ids=["forest", "path", "survival", "calibration"],
)
def test_saves_for_a_journal_and_shows_in_a_notebook(draw):
    figure = draw()
    pdf = saved(figure, "pdf")
    assert b"/FontFile2" in pdf  # TrueType
    assert b"/Type3" not in pdf
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert figure.get_figwidth() <= 7.21


def test_pyplot_is_never_imported():
    code = (
        "import sys, io, pandas; from spark_daccox.report import plots;"
        "curves = pandas.DataFrame({'curve': 'all', 'time': [1], 'survival': [0.5]});"
        "plots.survival(curves).savefig(io.BytesIO()); print('matplotlib.pyplot' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_forest_draws_each_term_at_its_values():
    table = examples.fit()[0]
    figure = plots.forest(table, level=0.9)
    (axes,) = figure.axes
    assert axes.get_xscale() == "log"
    assert_allclose([marks(axes, "s")[row] for row in range(5)], table["hazard_ratio"])
    bars = np.array(axes.collections[-1].get_segments())
    assert_allclose(bars[:, :, 0], table[["lower", "upper"]])
    rows = {text.get_text(): text.get_position()[1] for text in axes.texts}
    assert rows["Age, per 10 years"] == rows["1.23 (1.22–1.25)"] == 0  # exp(0.21 ± 1.96 × 0.007)
    assert "HR (90% CI)" in rows


def test_infinite_and_vague_terms_get_arrows_and_leave_the_axis_alone():
    (plain,) = plots.forest(examples.fit()[0]).axes
    figure = plots.forest(examples.fit(odd=True)[0])
    (axes,) = figure.axes
    assert axes.get_xlim() == plain.get_xlim()
    assert set(marks(axes, "s")) == set(range(5))
    assert (set(marks(axes, "<")), set(marks(axes, ">"))) == ({5, 7}, {6, 7})
    assert {"0 (not estimable)", "∞ (not estimable)"} <= set(texts(figure))
    assert "Copy" not in texts(figure)


@pytest.mark.parametrize("terms", [["never"], ["vague"], ["always", "copy"]])
def test_forest_of_odd_terms_alone_has_a_usable_axis(terms):
    figure = plots.forest(examples.fit(odd=True)[0], terms=terms)
    low, high = figure.axes[0].get_xlim()
    assert 0.01 < low < 1 < high < 100
    assert "1" in texts(figure)


@pytest.mark.parametrize("n", [9, 300])
def test_no_text_overlaps_or_leaves_the_figure(n):
    figure = plots.forest(examples.fit(574, odd=True)[0], top=n)
    figure.set_dpi(300)
    renderer = figure.canvas.get_renderer()
    assert sum(len(axes.texts) - 2 for axes in figure.axes) == 2 * n
    for axes in figure.axes:
        assert min(text.get_size() for text in axes.texts) >= 7
        boxes = [text.get_window_extent(renderer) for text in axes.texts]
        assert all(figure.bbox.contains(x, y) for box in boxes for x, y in box.corners())
        ticks = [text.get_window_extent(renderer) for text in axes.get_xticklabels()]
        for a, b in itertools.combinations([*boxes, *ticks, axes.bbox], 2):
            assert not a.overlaps(b)


def test_forest_chooses_and_orders_terms():
    table = examples.fit()[0]
    table["label"] = table.index

    def drawn(**keywords):
        return [text.get_text() for text in plots.forest(table, **keywords).axes[0].texts[:-2:2]]

    assert drawn(top=3) == ["age", "sex=male", "pm25"]  # z is 30, 8.2, -4.8, 5.6, 5.1
    assert drawn(terms=["pm25", "age"]) == ["pm25", "age"]
    assert drawn(sort=True)[:3] == ["cost", "age", "sex=male"]
    assert plots.forest(table, limits=(0.5, 2)).axes[0].get_xlim() == (0.5, 2)
    assert len(plots.forest(table, columns=2).axes) == 2


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"terms": ["pm2.5"]}, "Did you mean 'pm25'"),
        ({"limits": (0, 2)}, "two rising hazard ratios"),
        ({"top": 0}, "top takes"),
    ],
)
def test_forest_refuses_bad_keywords(keywords, message):
    with pytest.raises(DataError, match=message):
        plots.forest(examples.fit()[0], **keywords)


def test_markup_stays_text():
    table, path, _, _ = examples.fit()
    labels = dict(zip(table.index, AWKWARD, strict=True))
    assert set(AWKWARD) <= set(texts(plots.forest(table.assign(label=AWKWARD))))
    assert set(AWKWARD) <= set(texts(plots.path(path, 5, labels=labels)))
    assert {*AWKWARD, "$t$"} <= set(texts(plots.survival(examples.curves(AWKWARD), xlabel="$t$")))
    assert "a b" in texts(plots.forest(table.assign(label="a\x00b")))


def test_nothing_to_draw_says_so():
    table, path, curves, _ = examples.fit()
    assert texts(plots.forest(table.assign(selected=False))) == ["No term was selected."]
    assert "no penalty" in texts(plots.path(path.iloc[:0], None))[0]
    assert "no term was penalized" in texts(plots.path(path[path["knot"] == 5], 5))[0]
    assert "no curve" in texts(plots.survival(curves.iloc[:0]))[0]
    assert "no calibration" in texts(plots.calibration(examples.calibration().iloc[:0]))[0]


@pytest.mark.parametrize("p", [1, 5, 574])
def test_path_follows_the_closed_form_between_knots(p):
    table, path, _, facts = examples.fit(p)
    table = table.assign(z2=(table["coef_unpenalized"] / table["se_unpenalized"]) ** 2)
    figure = plots.path(path, facts["chosen_knot"])
    upper, lower = figure.axes[:2]
    first = table.sort_values("z2").iloc[-1]
    x, y = upper.lines[0].get_xydata().T
    on_log_part = x >= max(table["z2"].min(), first["z2"] / 1e4)
    expected = first["coef_unpenalized"] * (1 - x / first["z2"])
    assert_allclose(y[on_log_part], expected[on_log_part], atol=1e-12)
    assert_allclose(y[-1], first["coef_unpenalized"])
    assert sum(len(bundle.get_segments()) for bundle in upper.collections) == max(p - 6, 0)

    bic, dot = lower.lines[:2]
    assert len(bic.get_xdata()) == p + 1
    assert_allclose(dot.get_xydata(), [[bic.get_xdata()[facts["chosen_knot"]], 0]])
    assert any(text.startswith(f"Chosen: {table['selected'].sum()} term") for text in texts(figure))


def test_path_with_the_empty_model_chosen():
    assert "Chosen: 0 terms" in texts(plots.path(examples.fit()[1], 0))
    with pytest.raises(DataError, match="no knot 9"):
        plots.path(examples.fit()[1], 9)


def test_survival_steps_down_from_one():
    curves = examples.curves([f"state={i}" for i in range(12)])
    lines = plots.survival(curves).axes[0].lines
    assert_allclose(lines[0].get_xydata()[:2], [[0, 1], [1, np.exp(-0.015)]])
    assert {line.get_drawstyle() for line in lines} == {"steps-post"}
    assert len({(line.get_color(), line.get_linestyle()) for line in lines}) == 12


def test_calibration_has_a_square_panel_for_each_time_and_counts_missing_groups():
    table = examples.calibration()
    table.loc[0, ["observed", "lower", "upper"]] = np.nan
    figure = plots.calibration(table)
    for axes, (_, group) in zip(figure.axes, table.dropna().groupby("time"), strict=True):
        assert_allclose(axes.lines[1].get_xydata(), group[["predicted", "observed"]])
        assert axes.get_xlim() == axes.get_ylim()
        assert axes.get_ylim()[1] > group["upper"].max()
    assert "1 of 10 groups not shown" in texts(figure)


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ((1.2345, 1.1, 1.39), ("1.23", "1.10–1.39")),
        ((1.00123, 1.00081, 1.00165), ("1.0012", "1.0008–1.0016")),
        ((0.00412, 0.0011, 0.0154), ("0.0041", "0.0011–0.015")),
        ((250.4, 20.0, np.inf), ("250", "20.00–∞")),
        ((1.5, np.nan, np.nan), ("1.50", "")),
    ],
)
def test_ratios_have_the_digits_that_their_interval_needs(values, expected):
    assert formats.ratio(*values) == expected


def test_a_long_label_keeps_its_end():
    assert formats.one_line("Diabetes with renal manifestations (250.22)", 30) == (
        "Diabetes with renal… (250.22)"
    )
