"""The study's tables, from replicates that are written here as if it had saved them."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from study.running import command, summary

BETA = np.r_[np.repeat([0.8, 0.4, 0.2], 3), np.zeros(41)]
SETTING = {"scenarios": "I", "p": 50, "correlations": 0.5}


def save(folder, fits, name="I", correlation=0.5):
    design = {"name": name, "p": len(fits[0]["coef"]), "correlation": correlation}
    (place := folder / "replicates/{name}-p{p}-v{correlation}".format(**design)).mkdir(parents=True)
    (folder / "study.json").write_text('{"subjects": 1000000, "subsets": 100, "seed": 0}')
    for number, fit in enumerate(fits, 1):
        record = {"design": design, "fits": {"dac2": fit}}
        (place / f"{number:05d}.json").write_text(json.dumps(record))


def replicate(seconds, beta=BETA, **misses):
    coef = beta + [misses.get(f"x{j + 1}", 0) for j in range(len(beta))]
    return {"seconds": seconds, "coef": coef.tolist(), "se": (0.01 * (coef != 0)).tolist()}


def test_measures_match_a_derivation_by_hand(tmp_path):
    # With V = 0.5 off the diagonal, misses (0.01, 0.03) give 1e-4 + 9e-4 + 3e-4 = 130e-5, and
    # dropping a term of 0.2 gives 4000e-5. The error of a mean of two is half their gap.
    save(tmp_path, [replicate(1, x1=0.01, x2=0.03), replicate(3, x7=-0.2)])
    got = summary(tmp_path, **SETTING, iterations=2, replicates=2).set_index(["terms", "measure"])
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
def test_only_a_gap_beyond_three_errors_is_flagged(gmse, cell, tmp_path):
    save(tmp_path, [replicate(1, x1=np.sqrt(each * 1e-5)) for each in gmse])
    summary(tmp_path, **SETTING, iterations=2, replicates=2)
    text = (tmp_path / "tables.md").read_text(encoding="utf-8")
    assert f"| I | 50 | 0.5 | 2 | {cell}" in text
    assert "| 100.0 (95.3) |" in text  # six intervals that all cover are no surprise


@pytest.mark.slow
def test_every_setting_and_effect_has_the_papers_figures(tmp_path):
    for name, p in [*itertools.product(["I", "II", "III"], [50, 200]), ("IV", 100)]:
        rows = tmp_path / f"{name}-{p}"
        assert command("simulate", rows, scenario=name, p=p, subjects=1) == 0
        beta = pd.read_csv(rows / "_truth.csv")["coef"].to_numpy()
        for correlation in (0.2, 0.5, 0.8):
            save(tmp_path / "study", [replicate(1, beta)], name, correlation)
    table = summary(tmp_path / "study", iterations=2, replicates=1)
    assert table.groupby(["scenario", "p", "correlation"]).ngroups == 21
    lacking = table[table["paper"].isna()]
    assert set(zip(lacking["scenario"], lacking["terms"], strict=True)) == {("II", "0.1")}
