import numpy as np
import pytest

from spark_daccox.simulate.scenarios import scenario
from spark_daccox.study import measures
from spark_daccox.study.command import StudyOptions

DESIGN = scenario("I", 50, 0.5)


def replicate(seconds, **misses):
    coef = DESIGN.beta + [misses.get(term, 0) for term in DESIGN.terms]
    return DESIGN, {"dac2": {"seconds": seconds, "coef": coef, "se": 0.01 * (coef != 0)}}


def test_measures_match_a_derivation_by_hand():
    # With V = 0.5 off the diagonal, misses (0.01, 0.03) give 1e-4 + 9e-4 + 3e-4 = 130e-5, and
    # dropping a term of 0.2 gives 4000e-5. The error of a mean of two is half their gap.
    summary = measures.summarize([replicate(1, x1=0.01, x2=0.03), replicate(3, x7=-0.2)])
    got = summary.set_index(["terms", "measure"])
    for key, value, error in [
        (("all", "seconds"), 2, 1),
        (("all", "gmse"), 2065, 1935),
        (("0.8", "bias"), 400 / 6, 400 / 6),
        (("0.8", "mse"), 100 / 6, 100 / 6),
        (("0.8", "coverage"), 500 / 6, 100 / 6),
        (("0.2", "zero"), 100 / 6, 100 / 6),
        (("0.2", "coverage"), 500 / 6, 100 / 6),
        (("0", "zero"), 100, 0),
    ]:
        assert got.loc[key, ["value", "error"]].tolist() == pytest.approx([value, error]), key


@pytest.mark.parametrize(
    ("gmse", "cell"), [((4, 6), "5.00 ± 1.00 (4.42) |"), ((8, 10), "9.00 ± 1.00 (4.42) † |")]
)
def test_only_a_gap_beyond_three_errors_is_flagged(gmse, cell):
    summary = measures.summarize([replicate(1, x1=np.sqrt(each * 1e-5)) for each in gmse])
    text = measures.markdown(measures.beside_paper(summary))
    assert f"| I | 50 | 0.5 | 2 | {cell}" in text
    assert "| 100.0 (95.3) |" in text  # six intervals that all cover are no surprise


def test_every_setting_and_effect_has_the_papers_figures():
    designs = StudyOptions("unused").designs()
    fits = [(d, {"dac2": {"seconds": 1, "coef": d.beta, "se": np.ones(d.p)}}) for d in designs]
    assert len(designs) == 21
    table = measures.beside_paper(measures.summarize(fits))
    lacking = table[table["paper"].isna()]
    assert set(zip(lacking["scenario"], lacking["terms"], strict=True)) == {("II", "0.1")}
