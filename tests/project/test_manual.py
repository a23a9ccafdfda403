"""The manual's examples run, and print what the pages show."""

import doctest
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

import spark_daccox
from spark_daccox.cli import main

ROOT = Path(__file__).parents[2]


def read(name):
    return (ROOT / name).read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", read(page), re.DOTALL | re.MULTILINE)


def followed(page, folder):
    """A tutorial's variables, its folder, and how its output differs from the page's."""
    text, differences = "\n".join(blocks(page, "pycon")), []
    text = re.sub(r"\n\n(?!>>>)", "\n<BLANKLINE>\n", text)
    examples = doctest.DocTestParser().get_doctest(text, {}, "tutorial", None, 0)
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        runner.run(examples, out=differences.append, clear_globs=False)
    return examples.globs, folder, differences


@pytest.fixture(scope="module")
def tutorial(tmp_path_factory):
    return followed("docs/tutorial.md", tmp_path_factory.mktemp("tutorial"))


@pytest.mark.slow
def test_the_validation_shows_what_it_prints(tmp_path, monkeypatch, capsys, no_figures):
    variables, _, differences = followed("docs/validation.md", tmp_path)
    assert not differences, "".join(differences)
    monkeypatch.chdir(tmp_path)
    for name in "development", "later":
        variables[name].to_csv(f"{name}.csv", index=False)
    for command in "".join(blocks("docs/validation.md", "sh")).replace("\\\n", "").splitlines():
        assert main(shlex.split(command)[1:]) == 0, command
    assert repr(variables["by_hospital"]) in capsys.readouterr().out


@pytest.mark.slow
def test_the_tutorial_shows_what_it_prints(tutorial):
    _, folder, differences = tutorial
    assert not differences, "".join(differences)
    assert (folder / "readmission" / "report.html").exists()


@pytest.mark.slow
def test_the_tutorials_command_prints_the_same_table(tutorial, monkeypatch, capsys):
    variables, folder, _ = tutorial
    monkeypatch.chdir(folder)
    (command,) = blocks("docs/tutorial.md", "sh")
    assert main(shlex.split(command.replace("\\\n", ""))[1:]) == 0
    assert capsys.readouterr().out == repr(variables["model"]) + "\n"


@pytest.mark.slow
def test_the_models_side_by_side_give_what_r_gave(tutorial):
    variables, page = {"table": tutorial[0]["table"]}, read("docs/coming-from.md")
    exec(*blocks("docs/coming-from.md", "python"), variables)
    calls = re.findall(r"^- Python: `(.*)`$", page, re.MULTILINE)
    answers = re.findall(r"^- Result: (\S+) \((\S+)\)$", page, re.MULTILINE)
    assert len(calls) == 7
    for call, answer in zip(calls, answers, strict=True):
        found = eval(call, variables).summary().loc["pm25", ["coef", "se"]]
        assert tuple(f"{value:.7f}" for value in found) == answer, call


@pytest.mark.slow
@pytest.mark.parametrize("page", ["formulas", "several-models"])
def test_a_page_s_examples_run_on_the_tutorial_s_table(page, tutorial, monkeypatch):
    monkeypatch.chdir(tutorial[1])
    exec(*blocks(f"docs/{page}.md", "python"), {"table": tutorial[0]["table"]})
    for command in "".join(blocks(f"docs/{page}.md", "sh")).replace("\\\n", "").splitlines():
        assert main(shlex.split(command)[1:]) == 0, command
    assert (tutorial[1] / {"formulas": "curve/effect.pdf"}.get(page, "table2.docx")).exists()


def test_every_link_between_pages_leads_somewhere():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", read(page)):
            target = page.parent / name if name else page
            assert target.exists(), (page.name, name)
            if anchor:
                headings = re.findall(r"^#+ (.*)", read(target).lower(), re.MULTILINE)
                anchors = [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]
                assert anchor in anchors, (page.name, name, anchor)


def test_the_reference_is_that_of_the_docstrings():
    page = runpy.run_path(str(ROOT / "scripts" / "api_reference.py"))["page"]()
    assert read("docs/api.md") == page, "Run python scripts/api_reference.py"


def test_the_citation_is_valid_and_of_this_version():
    check = ["check_jsonschema", "--builtin-schema", "citation-file-format"]
    check += ["--default-filetype", "yaml", str(ROOT / "CITATION.cff")]
    subprocess.run([sys.executable, "-m", *check], check=True)
    assert yaml.safe_load(read("CITATION.cff"))["version"] == spark_daccox.__version__
