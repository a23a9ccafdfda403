"""Score a column of risks that were predicted elsewhere."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import MISSING, dataclass, replace
from functools import partial
from typing import ClassVar, Literal, NoReturn

from spark_daccox.data.chunk import Chunk
from spark_daccox.data.subjects import check_subjects
from spark_daccox.engines.base import Engine
from spark_daccox.engines.choice import open_engine
from spark_daccox.errors import DataError, recording, wording
from spark_daccox.options import Names, PathLike, TableLike
from spark_daccox.phrases import plural
from spark_daccox.predict.evaluation import Evaluation
from spark_daccox.predict.risks import Risks
from spark_daccox.predict.scorer import ScoredRows
from spark_daccox.predict.scores import score
from spark_daccox.predict.survival_curves import CurveOptions, read_outcomes
from spark_daccox.support import settings
from spark_daccox.support.settings import Keywords, option


@dataclass(frozen=True, kw_only=True)
class RiskOptions(CurveOptions):
    times: ClassVar[tuple[float, ...]] = ()  # type: ignore[misc]
    by: ClassVar[tuple[str, ...]] = ()  # type: ignore[misc]
    start: ClassVar[None] = None  # type: ignore[misc]
    inference: ClassVar[Literal["textbook"]] = "textbook"  # type: ignore[misc]
    risk: str = option(MISSING, "the column of predicted risks, from 0 to 1", "COL")
    at: float = option(MISSING, "the time by which they predict the event", "T")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.at < 0:
            raise DataError(f"--at must not be negative, as {self.at:g} is. Correct it.")


def _evaluate(
    engine: Engine, table: object, options: RiskOptions, warnings: list[str]
) -> Evaluation:
    source = read_outcomes(engine, table, options, options.risk)
    found, roles = source.profile, source.parsing.roles
    rows = source.chunks.map(_with_risk)
    if wrong := rows.total(_out_of_range, "checking the risks"):
        raise DataError(
            f"Column {roles.offset!r} is not from 0 to 1 in "
            f"{plural(sum(n for n, _ in wrong), 'row')} (for example, {wrong[0][1]:g}). Divide "
            "percentages by 100, and turn a score's points into their risks."
        )
    check_subjects(source)
    is_robust = bool(options.robust or roles.cluster)
    risks = Risks(rows, (options.at,), found, found.n_rows, is_robust, bool(roles.cluster))
    scores = score(risks, options.level, bool(options.competing), deciles=True, required=True)
    metrics = {"validation": "given risks", **risks.counts(), "level": options.level}
    return Evaluation(options, metrics | {"warnings": warnings}, scores)


def _with_risk(chunk: Chunk) -> ScoredRows:
    assert chunk.follow.offset is not None
    return ScoredRows(
        replace(chunk.follow, offset=None, subject=None), chunk.follow.offset[:, None]
    )


def _out_of_range(rows: ScoredRows) -> list[tuple[int, float]]:
    wrong = rows.eta[(rows.eta < 0) | (rows.eta > 1)]
    return [(len(wrong), wrong[0])] if len(wrong) else []


@wording(Keywords(RiskOptions))
@settings.with_help(RiskOptions)
def evaluate_risk(
    table: TableLike,
    *,
    risk: str | None = None,
    at: float | None = None,
    time: str | None = None,
    event: str | None = None,
    event_value: object = None,
    competing: Names | float | Iterable[float] = (),
    origin: str | None = None,
    id: str | None = None,
    where: str | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    robust: bool | None = None,
    missing: Literal["drop", "error"] = "drop",
    level: float = 0.95,
    hide_small_counts: bool = False,
    engine: Literal["local", "spark"] = "local",
    staging: PathLike | None = None,
    format: str | None = None,
    encoding: str | None = None,
    layout: PathLike | None = None,
    decimal: Literal["point", "comma"] | None = None,
    date_order: Literal["mdy", "dmy"] | None = None,
    quiet: bool = False,
    threads: int | None = None,
    **unknown: NoReturn,
) -> Evaluation:
    """The scores, calibration and net benefit of a column of risks, with one row a subject.

    >>> import pandas as pd
    >>> from spark_daccox import evaluate_risk
    >>> table = pd.DataFrame({"days": range(100), "died": 1, "p": [0.5, 0.2] * 30 + [0.2] * 40})
    >>> evaluate_risk(table, risk="p", at=30, time="days", event="died").scores[:2].round(2)
       time metric  estimate  lower  upper
    0  30.0    auc      0.66   0.55   0.75
    1  30.0  brier      0.19   0.16   0.24
    """
    options = settings.build(RiskOptions, settings.keywords(RiskOptions, locals()))
    with recording() as warnings, open_engine(options, table) as opened:
        return opened.reliably(partial(_evaluate, opened, table, options, warnings))
