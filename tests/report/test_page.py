import argparse
import base64
import dataclasses
import html
import os
import pickle
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from report import examples
from truth import fit, patients

import spark_daccox
from spark_daccox.errors import DacCoxWarning
from spark_daccox.report import page, plots, repeat, small_counts
from spark_daccox.support import settings


def words(source):
    """What a reader sees, without the plots."""
    source = re.sub(r"<(style|script)>.*?</\1>", "", source, flags=re.DOTALL)
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", source)).split())


def images(source):
    found = re.findall(r'id="(\w+)-plot"[^>]*base64,([^"]*)"', source)
    return {name: base64.b64decode(data).decode() for name, data in found}


def test_page_has_every_part():
    source = page.render(*examples.fit(odd=True), False)
    for part in (
        "Subjects 198,214 Events 41,377 Rows used 198,214 Rows dropped 1,786",
        "8 of 9 selected",
        "Time scale the column 'days' Strata dual Ties Efron Risk sets Within 4 random subsets",
        "race (7 rows)",
        "pm25 1,779 race 7",
        "Converged Yes, after 4 passes",
        "Age, per 10 years age 1.23 1.22–1.25 <0.001 0.021 0.00070",
        "Never never 0 −20.000 −20.000 infinite",
        "Copy copy aliased",
        "--input 'cohorts/heart failure.parquet'",
        "spark-daccox 0.1.0",
    ):
        assert part in words(source)
    drawn = images(source)
    assert list(drawn) == ["forest", "survival", "path"]
    # The path is per one unit, so it must not say "per 10".
    assert "per 10" in drawn["forest"]
    assert "per 10" not in drawn["path"]
    assert len(source) < 150_000


def test_page_without_terms_path_curves_or_convergence():
    table, path, curves, _ = examples.fit()
    facts = examples.facts(converged=False, bic=None, chosen_knot=None, input=None, warnings=[])
    source = page.render(table.assign(selected=False), path[:0], curves[:0], facts, False)
    for part in ("No term was selected", "stopped before it converged", "--input YOUR_TABLE"):
        assert part in words(source)
    assert "1.23" not in words(source)
    assert "None" not in words(source).replace("Clusters None", "")
    assert not images(source)


def test_a_fault_in_one_plot_leaves_the_rest_and_a_warning(monkeypatch):
    def broken(*arguments, **keywords):
        raise RuntimeError("no font")

    monkeypatch.setattr(plots, "path", broken)
    with pytest.warns(DacCoxWarning, match="coefficient path could not be drawn.*no font"):
        source = page.render(*examples.fit(), False)
    assert list(images(source)) == ["forest", "survival"]
    assert "Warnings (2)" in words(source)
    assert "coefficient path could not be drawn" in words(source)


def test_small_counts_are_hidden_everywhere():
    table, path, curves, facts = examples.fit()
    source = page.render(table, path, curves, small_counts.hide_in_facts(facts), True)
    assert "Rows dropped 1,785 pm25 1,775 race <11" in words(source)
    assert "race (<11 rows)" in words(source)
    assert "Counts are rounded" in words(source)
    assert not re.search(r"1,?786|\b7 rows", words(source))
    # Each curve is its start, its 11th and 21st steps and its last, not all 30.
    curve = re.search(r'<path d="([^"]*)"[^>]*#0072b2', images(source)["survival"])[1]
    assert curve.count("L") == 3


def test_a_curve_of_few_events_is_left_out():
    table, path, curves, facts = examples.fit()
    source = page.render(table, path, curves[curves["time"] <= 10], facts, True)
    assert "survival" not in images(source)
    assert "2 curves are left out" in words(source)


def test_page_renders_from_a_zip_and_without_matplotlib(tmp_path):
    package = Path(spark_daccox.__file__).parent
    with zipfile.ZipFile(tmp_path / "package.zip", "w") as archive:
        for file in package.rglob("*"):
            if file.is_file() and file.suffix != ".pyc":
                archive.write(file, file.relative_to(package.parent))
    code = (
        "import pickle, sys; sys.path.insert(0, 'package.zip'); sys.modules['matplotlib'] = None;"
        "from spark_daccox.report import page; assert 'package.zip' in page.__file__;"
        "sys.stdout.buffer.write(page.render(*pickle.load(sys.stdin.buffer), False).encode())"
    )
    done = subprocess.run(
        [sys.executable, "-c", code],
        input=pickle.dumps(examples.fit()),
        cwd=tmp_path,
        capture_output=True,
        check=True,
    )
    assert "Events 41,377" in words(done.stdout.decode())
    assert b"function sortBy" in done.stdout
    assert b"forest plot could not be drawn" in done.stderr


@dataclasses.dataclass(frozen=True)
class Options:
    input: str | None = settings.option(None, "")
    time: str | None = settings.option(None, "")
    event_value: str | None = settings.option(None, "")
    covariates: tuple[str, ...] = settings.option((), "")
    exclude: tuple[str, ...] = settings.option((), "")
    reference: dict[str, str] = settings.option({}, "")
    per: dict[str, float] = settings.option({}, "")
    robust: bool | None = settings.option(None, "")
    refit: bool = settings.option(False, "")
    seed: int = settings.option(1, "")


AWKWARD = {
    "time": "it's $HOME, `really`",
    "event_value": "-dead",
    "covariates": ("dx_*", "âge; x", "a\\b"),
    "exclude": (),
    "reference": {"race": examples.MARKUP, "age": ">=65"},
    "per": {"pm25": 1 / 3},
    "robust": False,
    "refit": True,
    "seed": 0,
}


@pytest.mark.skipif(not shutil.which("sh") or os.name == "nt", reason="needs a POSIX shell")
def test_command_gives_back_the_options_through_a_real_shell():
    script = "daccox() { printf '%s\\0' \"$@\"; }\n" + repeat.command(AWKWARD, "my data/*.csv")
    arguments = subprocess.check_output(["sh", "-c", script]).decode().split("\0")[:-1]
    parser = argparse.ArgumentParser()
    settings.add_flags(parser, Options)
    assert arguments[0] == "fit"
    given = settings.build(Options, vars(parser.parse_args(arguments[1:])))
    assert given == Options(input="my data/*.csv", **AWKWARD)


def test_python_gives_back_the_options():
    class DacCox:
        def __init__(self, **keywords):
            self.options = settings.build(Options, keywords)

        def fit(self, table):
            return self.options, table

    names = {"DacCox": DacCox}
    exec(repeat.python(AWKWARD, "it's.csv").split("\n", 1)[1], names)
    assert names["model"] == (Options(**AWKWARD), "it's.csv")


@pytest.mark.parametrize(
    "options",
    [{"covariates": ["a,b"]}, {"reference": {"race": "Asian, other"}}, {"per": {"a=b": 2}}],
)
def test_no_command_rather_than_a_wrong_one(options):
    assert repeat.command(options, "data.csv") is None


def test_passwords_and_tokens_stay_off_the_page():
    source = "s3://name:hunter2@bucket/data?region=east&sig=hunter2"
    for text in (repeat.command({}, source), repeat.python({}, source)):
        assert "s3://REMOVED@bucket/data?region=east&sig=REMOVED" in text
    plain = "abfss://box@account/year=2020"
    assert plain in repeat.command({}, plain)


@pytest.mark.parametrize("hide", [False, True])
def test_evaluate_writes_a_page(tmp_path, hide):
    table = patients(300).assign(race=lambda t: "<i>" + t["race"])
    judged = fit(table, ["age", "race"], hide_small_counts=hide).evaluate(table, times=[5, 20])
    judged.save(tmp_path / "judged")
    text = (tmp_path / "judged" / "report.html").read_text()
    assert f"{judged.concordance:.3f}" in text
    assert text.count("<img") == 2
    assert "&lt;i&gt;white" in text
    assert ("<td>&lt;11</td>" in text) == hide
