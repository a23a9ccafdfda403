"""Write docs/api.md from the docstrings: python scripts/api_reference.py"""

import ast
import inspect
import itertools
import re
import textwrap
from collections.abc import Callable, Iterator
from pathlib import Path

from spark_daccox import (
    ConvergenceError,
    DacCox,
    DacCoxModel,
    DacCoxModels,
    DacCoxWarning,
    DataError,
    case_crossover,
    fit_many,
)
from spark_daccox.claims import build_cohort, plot_attrition
from spark_daccox.predict.balance import Balance, balance
from spark_daccox.predict.evaluation import Evaluation
from spark_daccox.predict.risk_column import evaluate_risk
from spark_daccox.predict.survival_curves import SurvivalCurves, survival_curves
from spark_daccox.report.table import PaperTable

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
INTRODUCTION = """\
# Python reference

<!-- scripts/api_reference.py writes this page from the docstrings. Change those, and run it. -->

Import `build_cohort` and `plot_attrition` from `spark_daccox.claims`, and the rest from
`spark_daccox`. `help()` and your editor also show types and examples.

A table is a Spark or pandas DataFrame, an Arrow table or a path. Unless they say otherwise, plots
return a matplotlib `Figure`, and other methods but `save` a pandas frame.

A keyword is explained where it first appears. `|` joins its choices, the default first, and `...`
stands for the keywords from `engine` to `threads`.
"""
RUN_KEYWORDS = re.compile(r"engine=.*threads=None")


def page() -> str:
    parts = [INTRODUCTION]
    for cls in (DacCox, DacCoxModel, Evaluation, PaperTable):
        parts += class_section(cls)
    parts += ["## fit_many", signature("fit_many", fit_many), prose(fit_many)]
    parts += class_section(DacCoxModels)
    parts += ["## case_crossover", signature("case_crossover", case_crossover)]
    parts += [prose(case_crossover)]
    parts += ["## evaluate_risk", signature("evaluate_risk", evaluate_risk), prose(evaluate_risk)]
    parts += ["## survival_curves", signature("survival_curves", survival_curves)]
    parts += [prose(survival_curves), *class_section(SurvivalCurves)]
    parts += ["## balance", signature("balance", balance), prose(balance), *class_section(Balance)]
    parts += ["## build_cohort", signature("build_cohort", build_cohort), prose(build_cohort)]
    parts += ["## plot_attrition", signature("plot_attrition", plot_attrition)]
    parts += [prose(plot_attrition)]
    errors = (DataError, ConvergenceError, DacCoxWarning)
    rows = [described(e.__name__, e.__bases__[0].__name__, prose(e)) for e in errors]
    parts += ["## Errors and warnings", "\n".join(rows)]
    return without_repeats("\n\n".join(part.strip() for part in parts)) + "\n"


def without_repeats(text: str) -> str:
    """Each docstring stands alone, but the page explains a keyword once."""
    shown, lines = set(), []
    for line in text.splitlines():
        if line not in shown:
            lines.append(line)
        if line.startswith("- `"):
            shown.add(line)
    return re.sub(r"\n{3,}", "\n\n", "\n".join(lines))


def class_section(cls: type) -> Iterator[str]:
    yield from (f"## {cls.__name__}", prose(cls))
    if cls is DacCox:  # users make no other
        yield from (signature("DacCox", cls.__init__), prose(cls.__init__))
    yield "\n".join(described(*attribute) for attribute in attributes(cls))
    for name in vars(cls):
        if not name.startswith("_") and callable(method := getattr(cls, name)):
            yield from (f"### {cls.__name__}.{name}", signature(name, method), prose(method))


def attributes(cls: type) -> Iterator[tuple[str, str, str]]:
    """Properties, and annotated names with a docstring below, which only the source keeps."""
    for name, member in vars(cls).items():
        if isinstance(member, property):
            yield name, member.fget.__annotations__["return"], prose(member)
    body = ast.parse(inspect.getsource(cls)).body[0].body
    for node, below in itertools.pairwise(body):
        if isinstance(node, ast.AnnAssign):
            yield node.target.id, ast.unparse(node.annotation), below.value.value


def signature(name: str, function: Callable[..., object]) -> str:
    """The names, defaults and choices, less `self` and the `**unknown` that only refuses."""
    (node,) = ast.parse(textwrap.dedent(inspect.getsource(function))).body
    given = node.args
    defaults = [None] * (len(given.args) - len(given.defaults)) + given.defaults
    parts = [*map(parameter, given.args, defaults)]
    if given.kwonlyargs:
        parts += ["*", *map(parameter, given.kwonlyargs, given.kw_defaults)]
    if given.kwarg and given.kwarg.arg != "unknown":
        parts.append(f"**{given.kwarg.arg}")
    text = f"{name}({', '.join(part for part in parts if part not in ('self', 'cls'))})"
    text = text if name == "DacCox" else RUN_KEYWORDS.sub("...", text)
    text = f"{text} -> {ast.unparse(node.returns)}".replace("'", '"')
    text = re.sub(r" -> (None|Figure|pd.DataFrame)$", "", text)
    if len(text) < 100:
        return f"`{text}`"
    lines = textwrap.fill(
        text, 100, subsequent_indent="    ", break_long_words=False, break_on_hyphens=False
    )
    return f"```text\n{lines}\n```"


def parameter(given: ast.arg, default: ast.expr | None) -> str:
    if default is None:
        return given.arg
    listed = re.search(r"Literal\[(.*?)\]", ast.unparse(given.annotation))
    choices = [ast.unparse(default), *(listed[1].split(", ") if listed else ())]
    return f"{given.arg}={'|'.join(dict.fromkeys(choices))}"


def prose(documented: object) -> str:
    """A docstring without its examples."""
    paragraphs = inspect.getdoc(documented).split("\n\n")
    text = "\n\n".join(p for p in paragraphs if not p.startswith(">>>"))
    return re.sub(r" Here [^.]*:$", "", text, flags=re.MULTILINE)  # which leads to one


def described(name: str, kind: str, meaning: str) -> str:
    return f"- `{name}` (`{kind}`): {' '.join(meaning.split())}"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
