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
from spark_daccox.predict.evaluation import Evaluation
from spark_daccox.predict.risk_column import evaluate_risk
from spark_daccox.predict.survival_curves import SurvivalCurves, survival_curves
from spark_daccox.report.table import PaperTable

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
INTRODUCTION = """\
# Python reference

<!-- scripts/api_reference.py writes this page from the docstrings. Change those, and run it. -->

Import `build_cohort` and `plot_attrition` from `spark_daccox.claims`, and the rest from
`spark_daccox`. The classes of results need no import.
A keyword is explained where it first appears. In a signature, `...` stands for the keywords of
`DacCox` from `engine` to `threads`.

| Type | Takes |
|---|---|
| `TableLike` | A Spark or pandas DataFrame, an Arrow table or a path |
| `Names` | A list of names, or one string with commas |
| `PathLike` | A string or a `pathlib.Path` |

The examples begin with these lines:

```pycon
>>> import pandas as pd
>>> from spark_daccox import DacCox
>>> table = pd.DataFrame({"days": range(100), "died": 1, "ill": [1, 1, 0] * 20 + [0] * 40})
```
"""
RUN_KEYWORDS = re.compile(r"^    engine: .*?^    threads: .*?$", re.DOTALL | re.MULTILINE)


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
    parts += ["## build_cohort", signature("build_cohort", build_cohort), prose(build_cohort)]
    parts += ["## plot_attrition", signature("plot_attrition", plot_attrition)]
    parts += [prose(plot_attrition)]
    errors = (DataError, ConvergenceError, DacCoxWarning)
    rows = [(error.__name__, error.__bases__[0].__name__, prose(error)) for error in errors]
    parts += ["## Errors and warnings", table("Class | Is a | Meaning", rows)]
    return without_repeats("\n\n".join(part.strip() for part in parts)) + "\n"


def without_repeats(text: str) -> str:
    """Each docstring stands alone, but the page needs a keyword or the examples' set-up once."""
    shown = {line for line in INTRODUCTION.splitlines() if line.startswith(">>>")}
    lines = INTRODUCTION.splitlines()
    for line in text.splitlines()[len(lines) :]:
        if line not in shown:
            lines.append(line)
        if line.startswith("- `"):
            shown.add(line)
    return re.sub(r"\n{3,}", "\n\n", "\n".join(lines))


def class_section(cls: type) -> Iterator[str]:
    yield from (f"## {cls.__name__}", prose(cls))
    if cls is DacCox:  # users make no other
        yield from (signature("DacCox", cls.__init__), prose(cls.__init__))
    if rows := list(attributes(cls)):
        yield table("Attribute | Type | Meaning", rows)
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
    """As the source has it, less `self`, and the `**unknown` that only serves to refuse."""
    source = textwrap.dedent(inspect.getsource(function))
    text = re.search(r"^def \w+(\(.*?\) -> .*?):$", source, re.DOTALL | re.MULTILINE)[1]
    text = re.sub(r"\n +(self|\*\*unknown: NoReturn),|(?<=\()(self|cls)(, )?", "", text)
    if name != "DacCox":
        text = RUN_KEYWORDS.sub("    ...", text)
    return f"```text\n{name}{text.removesuffix(' -> None')}\n```"


def prose(documented: object) -> str:
    paragraphs = inspect.getdoc(documented).split("\n\n")
    return "\n\n".join(f"```pycon\n{p}\n```" if p.startswith(">>>") else p for p in paragraphs)


def table(heading: str, rows: list[tuple[str, str, str]]) -> str:
    lines = [f"| {heading} |", "|---|---|---|"]
    for name, kind, meaning in rows:
        kind = kind.replace("|", r"\|")
        lines.append(f"| `{name}` | `{kind}` | {meaning} |")
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
