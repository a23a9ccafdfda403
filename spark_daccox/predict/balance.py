"""Table 1 by group, with standardized mean differences before and after weighting."""

from __future__ import annotations

import os
from dataclasses import MISSING, dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NoReturn

import numpy as np
import pandas as pd

from spark_daccox.arrays import Floats, quietly
from spark_daccox.data.describing import one_subject
from spark_daccox.data.group_means import GroupMeans, Missing, group_means
from spark_daccox.engines.base import Engine
from spark_daccox.engines.choice import open_engine
from spark_daccox.errors import DataError, recording, wording
from spark_daccox.fit import labels
from spark_daccox.io import storage
from spark_daccox.io.names import find_column
from spark_daccox.io.readers import read_options
from spark_daccox.options import Names, Options, PathLike, RunOptions, TableLike, _as_in_a_fit
from spark_daccox.report import formats, paper_tables, small_counts
from spark_daccox.report.rendering import figure_bytes, optional_files
from spark_daccox.report.small_counts import WIDTH, is_small, rounded, to_step
from spark_daccox.report.table import FORMATS, PaperTable
from spark_daccox.support import settings
from spark_daccox.support.settings import Keywords, option
from spark_daccox.terms.model_terms import Terms
from spark_daccox.terms.term import Code, Indicator

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True)
class BalanceOptions(RunOptions):
    daily: ClassVar[None] = None  # type: ignore[misc]
    by: str = option(MISSING, "the column whose values are the groups", "COL")
    covariates: tuple[str, ...] = _as_in_a_fit("covariates")
    exclude: tuple[str, ...] = _as_in_a_fit("exclude")
    categorical: tuple[str, ...] = _as_in_a_fit("categorical")
    codes: str | None = _as_in_a_fit("codes")
    min_prevalence: float = _as_in_a_fit("min_prevalence")
    weights: str | None = _as_in_a_fit("weights")
    id: str | None = option(None, "a column that names the subject, to check for repeats", "COL")
    where: str | None = _as_in_a_fit("where")
    missing: Literal["drop", "error"] = option(
        "drop", "drop leaves a missing covariate out of its own line only"
    )
    labels: str | None = _as_in_a_fit("labels")
    hide_small_counts: bool = _as_in_a_fit("hide_small_counts")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.covariates or self.codes):
            raise DataError("Give --covariates (columns, or patterns such as 'dx_*') or --codes.")


_ON_ROUNDING = "In groups of a few hundred or fewer, that rounding can move an SMD by 0.1 or more."
in_python = wording(Keywords(BalanceOptions))


class Balance:
    """What `balance` returns. Printing it shows the table, and so does a notebook."""

    warnings: list[str]
    """What reading the table warned of."""

    def __init__(
        self, found: GroupMeans, given: dict[str, str], options: Options, warnings: list[str]
    ) -> None:
        self._hides, self._options, self._given = options.hide_small_counts, options, given
        self._groups, self._lines = found.groups, _lines(found.terms, given)
        self._numbers = _numbers(found, self._hides)
        self._lines["is_share"] = found.is_share
        self._sizes = _sizes(found.everyone, self._hides)
        mean, sd, weighted = (self._numbers[k] for k in ("mean", "sd", "weighted_mean"))
        self._lines["smd"] = _standardized(mean, sd)
        self._lines["smd_weighted"] = _standardized(weighted, sd) if options.weights else np.nan
        self.warnings = [*map(small_counts.hide_in_text, warnings)] if self._hides else warnings

    def to_frame(self) -> pd.DataFrame:
        """By term: its `label`, each group's `n`, `mean` and `sd`, then `smd` and `smd_weighted`.

        `n` counts those who have a level, a code or a 1, and for a number those who have a value.
        """
        columns = {"label": self._lines["label"]}
        for k, group in enumerate(self._groups):
            columns |= {f"{name}_{group}": own for name, own in self._of_group(k).items()}
        return pd.DataFrame(columns).join(self._lines[["smd", "smd_weighted"]])

    def table(self) -> PaperTable:
        """Table 1 as a paper has it. Of many codes, it has the 20 commonest."""
        (by,), weights = self._options.strata, self._options.weights
        groups = {
            group: self._of_group(k).assign(subjects=lambda own: own["n"].map(formats.count))
            for k, group in enumerate(self._groups)
        }
        return paper_tables.balance(
            self._given.get(by, by),
            [self._given.get(f"{by}={group}", group) for group in groups],
            self._lines.assign(mean=np.nansum(self._numbers["n"], axis=1)),
            list(groups.values()),
            self._sizes,
            weights and self._given.get(weights, weights),
            [small_counts.NOTE, _ON_ROUNDING] * self._hides,
        )

    def plot(self) -> Figure:
        """The Love plot: the 40 largest absolute differences, before and after weighting."""
        from spark_daccox.report.love_plot import love  # matplotlib is slow to import

        return love(self._lines[~self._lines["is_mirror"]])

    @in_python
    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write the folder that `daccox balance --output` writes.

        A name that ends in .html, .docx, .tex or .csv gets the table alone.
        """
        path, table = os.fspath(path), self.table()
        if os.path.splitext(path)[1][1:].lower() in FORMATS:
            table.save(path, overwrite)
            return
        storage.check_output(path, overwrite)
        files = {
            "balance.csv": storage.csv_bytes(self.to_frame().reset_index()),
            "warnings.txt": "".join(f"{text}\n" for text in self.warnings).encode(),
        }
        makers = {f"balance.{form}": partial(table._file, form) for form in ("html", "docx", "tex")}
        makers |= {f"love.{k}": partial(figure_bytes, self.plot, k) for k in ("png", "pdf")}
        storage.write_folder(path, files | optional_files(makers), overwrite)

    def _of_group(self, k: int) -> pd.DataFrame:
        own = {name: values[:, k] for name, values in self._numbers.items()}
        found = pd.DataFrame(own, self._lines.index).astype({"n": np.int64})
        found = found.assign(n=found["n"].map(small_counts.shown)) if self._hides else found
        return found if self._options.weights else found[["n", "mean", "sd"]]

    def __repr__(self) -> str:
        return repr(self.table())

    def _repr_html_(self) -> str:
        return self.table()._repr_html_()


def _lines(terms: Terms, given: dict[str, str]) -> pd.DataFrame:
    """See `report/lines.py`. The first of two levels mirrors the second."""
    rows = []
    for term in terms:
        name = given.get(term.column, term.column)
        label = term.label if isinstance(term, Indicator) else ""
        level = "Missing" if isinstance(term, Missing) else label and given.get(term.name, label)
        is_code, known = isinstance(term, Code), terms.vocabularies.get(term.column)
        has_own_label = is_code and term.name in given
        rows.append(
            {
                "variable": term.column,
                "heading": name * bool(known),
                "level": level,
                "label": level if has_own_label else ": ".join(filter(None, [name, level])),
                "is_code": is_code,
                "is_mirror": bool(known and known.is_factor and known.labels[:-1] == (label,)),
            }
        )
    return pd.DataFrame(rows, pd.Index(terms.names, name="term", dtype=object))


@quietly
def _rounded(sums: Floats) -> Floats:
    """A count and its weight, which is rounded through the mean weight."""
    count, mean = rounded(sums[..., 0, :]), sums[..., 1, :] / sums[..., 0, :]
    return np.stack([count, np.nan_to_num(count * to_step(mean, mean / count))], axis=-2)


@quietly
def _numbers(found: GroupMeans, hides: bool) -> dict[str, Floats]:
    """Each is (terms, groups). To hide small counts, they are rounded as in a model's Table 1."""
    known, total, is_share = found.known, found.total, found.is_share[:, None, None]
    if hides:
        known = np.where(is_share, _rounded(known), known)
        total = np.where(is_share, np.minimum(_rounded(total), known), total)
    n, mean = known[:, :1], total / known
    variance = np.where(is_share, mean, found.squares / known) - mean**2
    variance = np.maximum(variance, 0) * n / (n - 1)
    mean, count = mean + found.ends[0, :, None, None], np.where(is_share, total, known)[:, :1]
    if hides:
        ends = found.ends[..., None, None]
        unit = one_subject(mean[:, :1], np.sqrt(variance[:, :1]), ends)
        mean = np.where(is_share, mean, to_step(mean, WIDTH * unit / n))
        variance = np.where(is_share, variance, to_step(variance, WIDTH * unit**2 / n))
        mean, variance = np.where(is_small(count), np.nan, [mean, variance])
    sd = np.sqrt(variance)
    plain = {"n": np.rint(count[:, 0]), "mean": mean[:, 0], "sd": sd[:, 0]}
    return plain | {"weighted_mean": mean[:, 1], "weighted_sd": sd[:, 1]}


def _sizes(everyone: Floats, hides: bool) -> list[list[str]]:
    """Each group's subjects, their weight and Kish's effective sample size."""
    (count, weight), effective = everyone[:2], everyone[1] ** 2 / everyone[2]
    if hides:
        (count, weight), effective = _rounded(everyone), rounded(effective)
    texts = [[*map(formats.count, count)]]
    texts += [[formats.number(size, 0) for size in sizes] for sizes in (weight, effective)]
    return np.where(is_small([count, count, effective]) & hides, small_counts.SMALL, texts).tolist()


@quietly
def _standardized(mean: Floats, sd: Floats) -> Floats:
    """The second group's mean less the first's or, of more groups, the greatest less the least."""
    apart = mean[:, 1] - mean[:, 0] if mean.shape[1] == 2 else np.ptp(mean, axis=1)
    return np.where(apart == 0, 0.0, apart / np.sqrt((sd**2).mean(axis=1)))


def _balance(engine: Engine, table: object, asked: BalanceOptions, warnings: list[str]) -> Balance:
    opened = engine.open(table, read_options(asked), [asked.by])
    own: dict[str, Any] = {k: v for k, v in vars(asked).items() if k in settings.names(Options)}
    own |= {"time": None, "event": None, "strata": (find_column(asked.by, opened.columns, "--by"),)}
    options = Options(**own)
    given = labels.read_labels(engine, options)
    found = group_means(engine, table, opened, options)
    return Balance(found, given.of(found.terms), options, warnings)


@in_python
@settings.with_help(BalanceOptions)
def balance(
    table: TableLike,
    *,
    by: str | None = None,
    covariates: Names = (),
    exclude: Names = (),
    categorical: Names = (),
    codes: str | None = None,
    min_prevalence: float = 0.001,
    weights: str | None = None,
    id: str | None = None,
    where: str | None = None,
    missing: Literal["drop", "error"] = "drop",
    labels: PathLike | None = None,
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
) -> Balance:
    """Table 1 by group, with standardized mean differences, from one row a subject.

    >>> import pandas as pd
    >>> from spark_daccox import balance
    >>> table = pd.DataFrame({"days": range(100), "died": 1, "ill": [1, 1, 0] * 20 + [0] * 40})
    >>> balance(table, by="ill", covariates="days").to_frame()["smd"].round(2).to_dict()
    {'days': -1.5}
    """
    options = settings.build(BalanceOptions, settings.keywords(BalanceOptions, locals()))
    with recording() as warnings, open_engine(options, table) as opened:
        return opened.reliably(partial(_balance, opened, table, options, warnings))
