import base64
import html
import json
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from report import examples
from truth import fit, patients

import spark_daccox
from spark_daccox import DacCoxWarning
from spark_daccox.cli import main


@pytest.fixture
def page(tmp_path, monkeypatch):
    """Saves a model in the working folder, as `model`, and gives its page."""
    monkeypatch.chdir(tmp_path)

    def saved(model):
        model.save("model")
        return Path("model/report.html").read_text(encoding="utf-8")

    return saved


def code(source, language):
    found = re.search(f'<pre id="{language}">(.*?)</pre>', source, re.DOTALL)
    return found and html.unescape(found[1])


def words(source):
    """What a reader sees, without the plots."""
    source = re.sub(r"<(style|script)>.*?</\1>", "", source, flags=re.DOTALL)
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", source)).split())


def images(source):
    found = re.findall(r'id="(\w+)-plot"[^>]*base64,([^"]*)"', source)
    return {name: base64.b64decode(data).decode() for name, data in found}


@pytest.mark.slow
def test_page_has_every_part(page):
    (table := examples.cohort()).to_parquet("heart failure.parquet")
    Path("labels.csv").write_text("term,label\nage,Age\n")
    model = examples.odd_fit("heart failure.parquet", labels="labels.csv", subsets=4)
    source, events = page(model), table.dropna()["readmitted"].sum()
    age, never = (model.summary().loc[term] for term in ("age", "never"))
    numbers = "{hazard_ratio:.2f} {lower:.2f}–{upper:.2f} <0.001 {coef:.3f} {se:.4f}"
    for part in (
        f"Subjects 2,969 Events {events:,} Rows used 2,969 Rows dropped 31",
        "8 of 9 selected",
        "Time scale the column 'days' Strata dual Ties Efron Risk sets Within 4 random subsets",
        "race (7 rows)",
        "race 7 pm25 24",
        "Converged Yes, after {passes} passes".format(**saved_facts("model")),
        f"Age, per 10 age {numbers.format(**age)}",
        f"never 0 −{-never['coef']:.3f} −{-never['coef_unpenalized']:.3f} infinite",
        "copy aliased",
        "--input 'heart failure.parquet'",
        f"spark-daccox {spark_daccox.__version__}",
    ):
        assert part in words(source)
    drawn = images(source)
    assert list(drawn) == ["forest", "survival", "path"]
    # The path is per one unit, so it must not say "per 10".
    assert "per 10" in drawn["forest"]
    assert "per 10" not in drawn["path"]
    assert len(source) < 150_000


def saved_facts(folder):
    return json.loads(Path(folder, "model.json").read_text(encoding="utf-8"))


def test_page_without_terms_curves_or_convergence(page):
    table = examples.cohort(400).assign(pair=lambda t: t.index // 4)
    keywords = {"strata": "pair", "inference": "textbook", "iterations": 1, "subsets": 2}
    source = page(examples.fit(table, covariates="noise", **keywords))
    for part in ("No term was selected", "stopped before it converged", "--input YOUR_TABLE"):
        assert part in words(source)
    assert re.search(r'<tr class="out">.*?</th>(<td></td>){5}', source)
    assert "None" not in words(source).replace("Clusters None", "")
    assert list(images(source)) == ["path"]


def test_a_fault_in_one_plot_leaves_the_rest_and_a_warning(page, monkeypatch):
    def broken(*arguments, **keywords):
        raise RuntimeError("no font")

    model = examples.fit()
    monkeypatch.setattr("matplotlib.axes.Axes.secondary_xaxis", broken)
    with pytest.warns(DacCoxWarning, match="coefficient path could not be drawn.*no font"):
        source = page(model)
    assert list(images(source)) == ["forest", "survival"]
    assert "Warnings (2)" in words(source)
    assert "coefficient path could not be drawn" in words(source)


def test_small_counts_are_hidden_everywhere(page, no_figures):
    text = words(page(examples.fit(covariates="race,pm25", hide_small_counts=True)))
    assert "Rows dropped 35 race <11 pm25 25" in text
    assert "race (<11 rows)" in text
    assert "Counts are rounded" in text
    assert not re.search(r"\b(31|24|7) rows", text)


def two_curves(events):
    """Of 60 subjects each, with an event a day."""
    days = np.tile(np.arange(1, 61), 2)
    table = examples.cohort(120).assign(
        days=days, readmitted=days <= events, dual=[0] * 60 + [1] * 60
    )
    keywords = {"strata": "dual", "penalty": "none", "hide_small_counts": True}
    return examples.fit(table, covariates="noise", **keywords)


def test_a_hidden_curve_has_its_11th_and_21st_steps_and_its_last(page):
    curve = re.search(r'<path d="([^"]*)"[^>]*#0072b2', images(page(two_curves(30)))["survival"])[1]
    assert curve.count("L") == 3


def test_a_curve_of_few_events_is_left_out(page):
    source = page(two_curves(10))
    assert "survival" not in images(source)
    assert "2 curves are left out" in words(source)


@pytest.mark.slow
def test_page_renders_from_a_zip_and_without_matplotlib(page, no_figures):
    package, source = Path(spark_daccox.__file__).parent, page(examples.fit())
    with zipfile.ZipFile("package.zip", "w") as archive:
        for file in package.rglob("*"):
            if file.is_file() and file.suffix != ".pyc":
                archive.write(file, file.relative_to(package.parent))
    program = (
        "import sys; sys.path.insert(0, 'package.zip'); sys.modules['matplotlib'] = None;"
        "import spark_daccox; assert 'package.zip' in spark_daccox.__file__;"
        "spark_daccox.DacCoxModel.load('model').save('again')"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True)
    again = Path("again/report.html").read_text(encoding="utf-8")
    assert re.search(r"Events [\d,]+ Rows", words(source))[0] in words(again)
    assert "function sortBy" in again
    assert b"forest plot could not be drawn" in done.stderr


@pytest.fixture
def awkward(page, no_figures):
    """The page of a fit whose options a shell, or a flag, could spoil."""
    names = {"days": "it's $HOME, `really`", "male": "dx_1", "old": "âge; x", "cost": "a\\b"}
    table = examples.cohort(400).replace({"readmitted": {1: "-dead", 0: "alive"}})
    table["age"] = np.where(table["age"] < 65, "<65", ">=65")
    Path("my data").mkdir()
    table.rename(columns=names).to_csv("my data/it's.csv", index=False)
    keywords = {
        "time": names["days"],
        "event_value": "-dead",
        "covariates": ("dx_*", "âge; x", "a\\b", "race", "age", "pm25"),
        "reference": {"race": examples.MARKUP, "age": ">=65"},
        "per": {"pm25": 1 / 3},
        "robust": False,
        "refit": True,
    }
    return page(examples.fit("my data/it's*.csv", **keywords))


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("sh") or os.name == "nt", reason="needs a POSIX shell")
def test_command_repeats_the_fit_through_a_real_shell(awkward):
    script = "daccox() { printf '%s\\0' \"$@\"; }\n" + code(awkward, "command")
    arguments = subprocess.check_output(["sh", "-c", script]).decode().split("\0")[:-1]
    assert main([*arguments, "--output", "again"]) == 0
    first, again = map(saved_facts, ("model", "again"))
    assert all(again[key] == first[key] for key in ("input", "options", "estimates"))


@pytest.mark.slow
def test_python_repeats_the_fit(awkward):
    exec(code(awkward, "python"), names := {})
    names["model"].save("again")
    assert saved_facts("again") == saved_facts("model")


@pytest.mark.parametrize(
    "keywords",
    [{"covariates": ["a,b"]}, {"reference": {"race": "Asian, other"}}, {"per": {"a=b": 2}}],
)
def test_no_command_rather_than_a_wrong_one(page, keywords, no_figures):
    table = examples.cohort(200).rename(columns={"age": "a,b", "cost": "a=b"})
    table = table.replace({"race": {"white": "Asian, other"}})
    source = page(examples.fit(table, **{"covariates": ["race", "a=b"]} | keywords))
    assert code(source, "command") is None
    assert code(source, "python")


def test_passwords_and_tokens_stay_off_the_page(page, tmp_path, no_figures):
    """Columns' names stand in for remote paths, as every option's text is treated alike."""
    secret, plain = "s3://name:hunter2@bucket/data?region=east&sig=hunter2", "abfss://box@a/y=2020"
    table = examples.cohort(200).assign(**{secret: range(200), plain: 0.0})
    table.to_parquet("rows&token=hunter2")
    path = f"file://{tmp_path}/rows&token=hunter2"
    source = page(examples.fit(path, id=secret, offset=plain, format="parquet"))
    assert "hunter2" not in source
    for text in (code(source, "command"), code(source, "python")):
        assert "s3://REMOVED@bucket/data?region=east&sig=REMOVED" in text
        assert "rows&token=REMOVED" in text
        assert plain in text


def test_ratios_have_the_digits_that_their_interval_needs(page, no_figures):
    plain = examples.fit(penalty="none").summary()
    ratios = {"age": 1.2345, "male": 250.4, "old": 0.00412, "cost": 1.00123}
    per = {term: np.log(ratio) / plain["coef"][term] for term, ratio in ratios.items()}
    model = examples.fit(penalty="none", per=per | {"pm25": 700 / plain["coef"]["pm25"]})
    text, limits = words(page(model)), model.summary()[["lower", "upper"]]
    assert "age 1.23 {:.2f}–{:.2f} ".format(*limits.loc["age"]) in text
    assert "male 250 {:.0f}–{:.0f} ".format(*limits.loc["male"]) in text
    assert "old 0.0041 {:#.2g}–{:#.2g} ".format(*limits.loc["old"]) in text
    assert "cost 1.0012 {:.4f}–{:.4f} ".format(*limits.loc["cost"]) in text
    assert re.search(r"pm25 1\.0e304 \S+–∞ ", text)


@pytest.mark.slow
@pytest.mark.parametrize("hide", [False, True])
def test_evaluate_writes_a_page(tmp_path, hide):
    table = patients(300).assign(race=lambda t: "<i>" + t["race"])
    judged = fit(table, ["age", "race"], hide_small_counts=hide).evaluate(table, times=[5, 20])
    judged.save(tmp_path / "judged")
    text = (tmp_path / "judged" / "report.html").read_text()
    assert f"{judged.concordance:.3f}" in text
    assert text.count("<img") == 3
    assert "&lt;i&gt;white" in text
    assert ("<td>&lt;11</td>" in text) == hide
