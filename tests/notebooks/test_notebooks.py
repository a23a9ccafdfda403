"""Run each notebook, then check in its kernel what its text says of the results."""

import json
import os
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = Path(__file__).parents[2] / "notebooks"
SMALL_SPARK = "--master local[2] -c spark.sql.shuffle.partitions=2 pyspark-shell"

# As on Databricks, where the session comes first, and is not the notebook's to replace or stop.
GIVEN_SESSION = """
import os, sys
from pyspark.sql import SparkSession
os.environ["PYSPARK_PYTHON"] = sys.executable
spark = given = SparkSession.builder.getOrCreate().newSession()
"""

QUICK_START = """
assert spark is given and spark.range(1).count() == 1
summary = model.summary()
assert len(summary) == 43
assert set(summary.index[summary["selected"]]) == {"age", "sex=male", *diagnoses[:4]}
assert 1.85 < summary.loc["kidney_failure", "hazard_ratio"] < 2.15
assert 0.62 < check.concordance < 0.64
assert (check.calibration["predicted"] - check.calibration["observed"]).abs().max() < 0.04
np.testing.assert_allclose(both["Spark"], both["pandas"], rtol=1e-6)
"""

TIME_DEPENDENT = """
def covers(model, term, truth):
    return model.summary().loc[term, "lower"] < truth < model.summary().loc[term, "upper"]

assert naive.fit(patients).summary().loc["ever_treated", "upper"] < 0.5
assert covers(drug, "on_drug", 1)
assert covers(adjusted, "pm25", 1.1) and not covers(crude, "pm25", 1.1)
assert 5 < 1000 * (risk["as observed"] - risk["capped"]) < 6
assert curved.tests().loc["ns(pm25, df = 3):over_80", "p_value"] > 0.05
for group in groups["over_80"]:
    doses = np.linspace(2, 50, 20)
    band = curved.contrast({"pm25": doses, "over_80": group}, {"pm25": 8, "over_80": group})
    assert (1.1 ** ((doses - 8) / 10)).clip(band["lower"], band["upper"]).tolist() == (
        1.1 ** ((doses - 8) / 10)
    ).tolist()
"""

CLAIMS_STUDY = """
pm25 = model.summary().loc["pm25"]
assert 1 < pm25["lower"] < 1.105 < pm25["upper"]
assert 1.07 < pm25["hazard_ratio"] < 1.13
assert found["selected"][found["planted"] != 0].all()
idle = found[found["selected"] & (found["planted"] == 0)]
assert len(idle) == 2 and (idle["coef"].abs() < 0.05).all()
assert found.loc[["phecodes=584", "phecodes=N17"], "selected"].all()
"""

EXPOSURES = """
def covers(row, truth):
    return row["lower"] < truth < row["upper"]

assert covers(crossover.summary().iloc[0], np.exp(0.1))
assert subgroups.heterogeneity()["p_value"][0] > 0.05
assert abs(least - 18) < 2
truths = np.exp(0.002 * ((np.array([2, 28]) - 18) ** 2 - (least - 18) ** 2))
assert all(map(covers, extremes.to_dict("records"), truths))
"""

# The first has to start Spark for itself.
CASES = [
    pytest.param("3_claims_study", "", CLAIMS_STUDY, 1, marks=pytest.mark.spark),
    pytest.param("1_quick_start", GIVEN_SESSION, QUICK_START, 3, marks=pytest.mark.spark),
    pytest.param("2_time_dependent", "", TIME_DEPENDENT, 2),
    pytest.param("4_exposures", "", EXPOSURES, 3),
]
NAMES = [case.values[0] for case in CASES]


@pytest.fixture(scope="module")
def kernel(tmp_path_factory):
    """This interpreter's, whatever the user has. One serves them all, and so does its Spark."""
    home = tmp_path_factory.mktemp("jupyter")
    argv = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    spec = home / "kernels" / "here" / "kernel.json"
    spec.parent.mkdir(parents=True)
    spec.write_text(json.dumps({"argv": argv, "display_name": "here", "language": "python"}))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JUPYTER_PATH", str(home))
        patch.setenv("IPYTHONDIR", str(home / "ipython"))
        patch.setenv("PYSPARK_SUBMIT_ARGS", SMALL_SPARK)
        for name in ("PYSPARK_PYTHON", "MPLBACKEND"):
            patch.delenv(name, raising=False)
        client = NotebookClient(nbformat.v4.new_notebook(), kernel_name="here")
        with client.setup_kernel(cwd=str(home)):
            yield client


def test_every_notebook_is_run_and_stored_without_outputs():
    paths = sorted(NOTEBOOKS.glob("*.ipynb"))

    assert [path.stem for path in paths] == sorted(NAMES)
    for path in paths:
        notebook = nbformat.read(path, 4)
        nbformat.validate(notebook)
        assert not any(
            cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells
        )


@pytest.mark.parametrize(("name", "before", "claims", "n_plots"), CASES, ids=NAMES)
def test_a_notebook_runs_and_its_text_holds(name, before, claims, n_plots, kernel, tmp_path):
    kernel.nb = notebook = nbformat.read(NOTEBOOKS / f"{name}.ipynb", 4)
    cell, afresh = nbformat.v4.new_code_cell, f"%cd -q {tmp_path}\n%reset -f"
    notebook.cells = [cell(afresh), cell(before), *notebook.cells, cell(claims)]

    for place, each in enumerate(notebook.cells):
        kernel.execute_cell(each, place)

    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == n_plots
    assert not any("DacCoxWarning" in output.get("text", "") for output in outputs)
    assert set(os.listdir(tmp_path)) <= {"out"}
