"""The hazard ratio of one profile against another."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from spark_daccox.arrays import Bools, Floats, quietly
from spark_daccox.data.chunk import Parsing, parse
from spark_daccox.data.findings import TextRules
from spark_daccox.data.profile import profile
from spark_daccox.data.roles import Roles
from spark_daccox.errors import DataError, warn
from spark_daccox.fit.result import Result
from spark_daccox.io.cells.text import object_text
from spark_daccox.io.names import fold
from spark_daccox.method import intervals
from spark_daccox.method.factor import is_inestimable
from spark_daccox.phrases import listed
from spark_daccox.predict.inputs import check_labels
from spark_daccox.support.settings import suggestion
from spark_daccox.terms.columns import Column, ParsedColumns, as_numbers, loosely, product_of
from spark_daccox.terms.expression import ConstantDays, Expression, inputs_of
from spark_daccox.terms.model_terms import Terms
from spark_daccox.terms.term import CrossColumn, Period, Term

ProfileLike: TypeAlias = Mapping[str, object] | pd.DataFrame
ProfileText = dict[str, list[str | None]]  # by column, as text


@dataclass(frozen=True, eq=False)
class Differences:
    """Where pairs of profiles differ. Each array has a row for each pair."""

    result: Result
    sides: tuple[ProfileText, ProfileText]
    columns: dict[str, Bools]
    reads: dict[str, Bools]  # by column, the terms that read it
    lag: int | None = None  # with one, they differ only so many days before

    @staticmethod
    def of(result: Result, a: ProfileLike, b: ProfileLike, lag: int | None = None) -> Differences:
        first, second = _aligned(_cells(result, a), _cells(result, b))
        needs = [_needs(result.terms, term, first) for term in result.terms]
        columns = {name: _unlike(first[name], second[name]) for name in first}
        reads = {name: np.array([name in some for some in needs], bool) for name in first}
        return Differences(result, (first, second), columns, reads, lag)

    def __len__(self) -> int:
        return max(map(len, self.columns.values()))

    def in_terms(self, among: Bools, time: float | None = None) -> Bools:
        """(pairs, terms). These have no coefficient, so nothing is asked or refused for them.

        One that cannot be worked out is taken to differ where its columns do.
        """
        terms, given, n = self.result.terms, self.sides[0], len(self)
        differs = np.zeros((n, len(terms)), bool)
        for name, rows in self.columns.items():
            differs |= np.outer(rows, self.reads[name] & among)
        complete = np.array([set(_needs(terms, t, given)) <= set(given) for t in terms], bool)
        is_timed = np.array([time is not None or not term.period for term in terms], bool)
        known = differs.any(axis=0) & complete & is_timed
        with suppress(DataError):
            differs[:, known] = self.values(known, time)[0] != 0
        return differs

    def values(
        self, among: Bools, time: float | None, offset: str | None = None
    ) -> tuple[Floats, Floats | float]:
        """The differences in these terms, as (pairs, terms), and in the offset."""
        terms = self.result.terms.only(among)
        _ask_for_the_rest(terms, self.sides[0], time)
        if self.lag is not None:
            both = {name: cells + self.sides[1][name] for name, cells in self.sides[0].items()}
            values = _values(self.result, terms, both, 2 * len(self), time, None, self.lag)[0]
            return values[: len(self)] - values[len(self) :], 0.0
        a, b = (_values(self.result, terms, side, len(self), time, offset) for side in self.sides)
        return a[0] - b[0], a[1] - b[1]

    def warn_of_no_coefficient(self, differs: Bools, what: str) -> None:
        """`differs` is from `in_terms`, and `what` is the estimate's name."""
        names, moved = np.array(self.result.terms.names, object), differs.any(axis=0)
        is_aliased = (self.result.estimates["note"] == "aliased").to_numpy()
        # Formats 1 and 2 kept nothing by which to tell whether it is estimable.
        if self.result.aliases is None and len(aliased := names[moved & is_aliased]):
            warn(
                f"The profiles differ in {listed(aliased.tolist())}, which the fit set aside as "
                f"aliased. It counts as zero, so the data may not support this {what}."
            )
        if (
            dropped := moved & ~is_aliased & ~self.result.estimates["selected"].to_numpy(bool)
        ).any():
            warn(
                f"The penalty dropped {listed(names[dropped].tolist())}, which counts as no "
                f"effect. A {what} that rests on that alone has no interval, and other intervals "
                "do not allow for it. Fit with --inference corrected."
            )

    def warn_of_same_terms(self, column: str, rows: Bools) -> None:
        """A formula that tests for one value takes any other, so a mistyped one shows only here."""
        if (rows := rows & self.columns[column]).any():
            a, b = (side[column][rows.argmax()] for side in self.sides)
            derived = self.result.terms.derived.values()
            leaves = (leaf for d in derived for leaf in d.expression.leaves)
            named = dict.fromkeys(x for e in leaves if e.column == column for x in e.labels)
            warn(
                f"The values {a!r} and {b!r} of {column!r} give the very same terms, so the model "
                "cannot tell them apart here. Check them against the formula"
                + (f", which names {listed(named)}." if named else ".")
            )


def contrast(
    result: Result,
    a: ProfileLike,
    b: ProfileLike,
    time: float | None = None,
    is_curve: bool = False,
    lag: int | None = None,
) -> pd.DataFrame:
    """A curve may well be flat in places, as that of cut(age) is, so it is not warned of."""
    result = result.reported
    covariance, pairs = result.covariance_table().to_numpy(), Differences.of(result, a, b, lag)
    sides, n = pairs.sides, len(pairs)
    differing = {name for name in sides[0] if sides[0][name] != sides[1][name]}
    for name in () if lag is None else (n for n, rows in pairs.columns.items() if rows.any()):
        if not isinstance(lag, numbers.Real) or lag not in lags_of(result, name):
            raise DataError(
                f"A lag is a whole number of days, and the model has {name!r} at "
                f"{lags_in_words(lags_of(result, name))}, not {lag!r}."
            )
    if strata := differing & set(_spelt(result, result.options.strata)):
        raise DataError(
            f"The profiles differ in {listed(sorted(strata))}. Each stratum has its own baseline, "
            "so there is no hazard ratio between two. Give both the same value."
        )
    selected = result.estimates["selected"].to_numpy(bool)
    is_read = np.any([pairs.reads[name] & (name in differing) for name in sides[0]], axis=0)
    used = selected & is_read
    _refuse_inestimable(pairs, is_read, time)
    offset = result.options.offset
    in_offset = differing & set(_spelt(result, [offset] if offset else []))
    difference, shift = pairs.values(used, time, offset if in_offset else None)
    differs = pairs.in_terms(~selected, time)
    pairs.warn_of_no_coefficient(differs, "hazard ratio")
    is_unknown = differs.any(axis=1) & ~difference.any(axis=1)
    differs[:, used] = difference != 0
    _warn_of_infinite_terms(result, used & differs.any(axis=0))
    for name in () if is_curve else sides[0]:
        is_shifted = (name in in_offset) & np.not_equal(shift, 0)
        pairs.warn_of_same_terms(name, ~(differs[:, pairs.reads[name]].any(axis=1) | is_shifted))

    block = covariance[np.ix_(used[selected], used[selected])]
    variance = np.einsum("ij,ij->i", difference @ np.nan_to_num(block), difference)
    variance[is_unknown | difference[:, np.isnan(block.diagonal())].any(axis=1)] = np.nan
    df = result.estimates["df"].to_numpy(float)[used]
    imputed = result.imputed and result.imputed.only(np.flatnonzero(used[selected]))
    df = intervals.df_of_sums(difference, block, df, imputed)
    coef = difference @ result.coef[used] + shift
    table = _table(coef, variance, df, result.options.level)
    frame = next(
        (side for side in (a, b) if isinstance(side, pd.DataFrame) and len(side) == n), None
    )
    return table if frame is None else table.set_index(frame.index)


def _refuse_inestimable(pairs: Differences, is_read: Bools, time: float | None) -> None:
    """Such an answer would depend on which of the collinear terms happened to be set aside."""
    aliases = pairs.result.aliases
    if aliases is None or not (used := is_read & aliases.any(axis=0)).any():
        return
    if (rows := is_inestimable(pairs.values(used, time)[0], aliases[:, used])).any():
        a, b = (
            {name: cells[rows.argmax()] for name, cells in side.items()} for side in pairs.sides
        )
        raise DataError(
            f"The fit cannot compare {a} with {b}. It saw nobody with such a mix of values, "
            "or those columns never vary apart from others, so a term was set aside as aliased. "
            "Merge levels or drop that term, or compare combinations that the data have."
        )


def lags_of(result: Result, column: str) -> range:
    """From the shortest at which a term reads a daily column to the longest."""
    terms, found = result.terms, list[int]()
    for part in (part for term in terms for part in term.parts if part.is_daily):
        derived = terms.derived.get(part.column)
        own = (derived.expression if derived else Expression.of(part.column)).lags(column)
        found += part.lags if own and isinstance(part, CrossColumn) else own
    if not found:
        raise DataError(
            f"{column!r} is no column of the exposure table, so it has no effect at a lag. The "
            f"model's daily columns are {listed(terms.daily_columns) or 'none'}."
        )
    return range(min(found), max(found) + 1)


def lags_in_words(lags: range) -> str:
    return f"lags {lags[0]} to {lags[-1]}" if len(lags) > 1 else f"lag {lags[0]}"


def columns_of(result: Result) -> list[str]:
    """What a profile can give: the model's input columns, and its lags and moving means."""
    terms, options = result.terms, result.options
    read = [name for term in terms for name in terms.inputs(term)]
    windows = [name for name, d in terms.derived.items() if d.expression.operator == "window"]
    others = inputs_of(filter(None, [options.offset, *options.strata]), terms.derived)
    known = set(map(fold, read))
    return [*dict.fromkeys(read), *windows, *(name for name in others if fold(name) not in known)]


def column_named(result: Result, name: str) -> str:
    known = columns_of(result)
    found = [name] if name in known else [c for c in known if _loosely(c) == _loosely(name)]
    if len(found) != 1:
        raise DataError(
            f"The model reads no column {name!r}.{suggestion(name, known)} "
            f"It reads {listed(known)}."
        )
    return found[0]


def _loosely(name: str) -> str:
    return fold(name).replace(", ", ",")


def _spelt(result: Result, names: tuple[str, ...] | list[str]) -> list[str]:
    return [column_named(result, name) for name in inputs_of(names, result.terms.derived)]


def _cells(result: Result, given: ProfileLike) -> ProfileText:
    """A frame may have other columns too. In a dict, an unknown name is a mistake."""
    if isinstance(given, pd.DataFrame):
        known = set(map(_loosely, columns_of(result)))
        if not (names := [name for name in given.columns if _loosely(str(name)) in known]):
            raise DataError(f"The frame has none of the columns {listed(columns_of(result))}.")
        given = {name: given[name].tolist() for name in names}
    if not isinstance(given, (Mapping, pd.Series)):
        raise DataError(f"A profile is a dict or a pandas frame, not {type(given).__name__}.")
    cells = {}
    value: Any
    for key, value in given.items():
        name = column_named(result, str(key))
        values = list(value) if pd.api.types.is_list_like(value) else [value]
        known_labels = result.terms.vocabularies.get(name)
        if known_labels and not known_labels.is_factor:
            cells[name] = [_code_list(one) for one in values or [""]]
        else:
            cells[name] = [object_text(one) for one in values]
    return cells


def _as_date(cell: str | None) -> str | None:
    """A curve gives its dates as days since 1970."""
    (days,) = loosely([cell or ""])
    return cell if isinstance(days, str) or abs(days) > 1e6 else str(np.datetime64(int(days), "D"))


def _code_list(codes: object) -> str | None:
    if isinstance(codes, (list, tuple, set, np.ndarray)):
        return " ".join(object_text(code) or "" for code in codes)
    return object_text(codes) or ""


def _aligned(a: ProfileText, b: ProfileText) -> tuple[ProfileText, ProfileText]:
    if alone := sorted(a.keys() ^ b.keys()):
        raise DataError(
            f"Only one of the profiles has {listed(alone)}. Give each column in both or neither."
        )
    lengths = {len(values) for side in (a, b) for values in side.values()}
    if not a or 0 in lengths:
        raise DataError("The profiles are empty. Give a value of some column in each.")
    if len(lengths - {1}) > 1:
        raise DataError(
            f"The profiles' columns have {' and '.join(map(str, sorted(lengths - {1})))} values. "
            "Give each the same number, or a single value."
        )
    first, second = ({k: v * (max(lengths) // len(v)) for k, v in s.items()} for s in (a, b))
    return first, second


def _unlike(a: list[str | None], b: list[str | None]) -> Bools:
    """8 and 8.0 are one value."""
    first, second = (loosely([cell or "" for cell in cells]) for cells in (a, b))
    return np.array([x != y for x, y in zip(first, second, strict=True)])


def _needs(terms: Terms, term: Term, given: ProfileText) -> list[str]:
    """A lag that the profile names stands for itself, and not for its column."""
    derived = {name: d for name, d in terms.derived.items() if name not in given}
    return inputs_of(term.columns, derived)


def _ask_for_the_rest(terms: Terms, given: ProfileText, time: float | None) -> None:
    for term in terms:
        if lacking := [name for name in _needs(terms, term, given) if name not in given]:
            raise DataError(
                f"This hazard ratio depends on {listed(lacking)} too, through the term "
                f"{term.variable!r}. Give its value in both profiles."
            )
        if term.period and (time is None or np.isnan(time)):
            raise DataError(
                f"This hazard ratio changes with time, through the term {term.variable!r}. "
                "Give --time."
            )


def _values(
    result: Result,
    terms: Terms,
    given: ProfileText,
    n: int,
    time: float | None,
    offset: str | None,
    lag: int | None = None,
) -> tuple[Floats, Floats | float]:
    """(rows, terms), and the offset. A daily column has its value on every day.

    With `lag` it has it only on that day. On the others, both halves have the second half's.
    """
    derived = {name: d for name, d in terms.derived.items() if name not in given}
    daily_parts = dict.fromkeys(p.column for term in terms for p in term.parts if p.is_daily)
    daily = inputs_of(daily_parts, derived)
    columns = dict.fromkeys(c for t in terms for p in t.parts if not p.is_daily for c in p.columns)
    known = {name: labels for name, labels in terms.vocabularies.items() if name in columns}
    factors = frozenset(name for name in known if known[name].is_factor)
    codes = next(iter(known.keys() - factors), None)
    roles = Roles(
        offset=offset,
        codes=codes,
        covariates=(*(name for name in columns if name != codes), *daily),
        categorical=factors,
        derived={name: derived[name] for name in (*columns, offset) if name in derived},
    )
    texts = {name: given.get(column_named(result, name)) for name in roles.columns()}
    if lacking := [name for name, cells in texts.items() if cells is None]:
        raise DataError(f"The offset depends on {listed(lacking)} too. Give it in both profiles.")
    if not texts:
        return np.zeros((n, 0)), 0.0
    text_rules = TextRules.load(result.facts["verbatim"], texts)
    texts |= {name: list(map(_as_date, texts[name] or ())) for name in text_rules.dates}
    table = pa.table({name: pa.array(cells, pa.string()) for name, cells in texts.items()})
    styles = dict.fromkeys(texts.keys() - text_rules.dates, "point")
    chunk = parse((0, 0), table, Parsing(roles, None, styles, True, text_rules=text_rules))
    chunk.findings.styles((), "point", None)
    chunk.findings.refuse_faults()
    if chunk.findings.dropped:
        raise DataError(f"A profile has no usable value: {listed(chunk.findings.dropped)}.")
    check_labels(replace(terms, vocabularies=known), profile(chunk))

    values: dict[str, Column] = chunk.term_columns(terms)
    held = ConstantDays({name: ParsedColumns(values, {}, n).floats(name) for name in daily})
    if lag is not None:
        usual = {name: np.tile(cells[n // 2 :], 2) for name, cells in held.columns.items()}
        held = ConstantDays(usual, held.columns, int(lag))

    def on_day(name: str, days_before: int) -> Floats:
        expression = derived[name].expression if name in derived else Expression.of(name)
        if not np.isfinite(made := expression.values(held.before(days_before))).all():
            raise DataError(f"A profile has no usable value: {name!r} is undefined.")
        return made

    values |= {name: on_day(name, 0) for name in daily_parts}
    bases: dict[str, Floats] = {}  # each (columns, lags, rows)
    for name, part in terms.varying.crossed.items():
        if part.spline not in bases:
            history = np.concatenate([on_day(part.column, days) for days in part.lags])
            bases[part.spline] = part.basis.values(history).reshape(len(part.basis), -1, n)
        values[name] = (np.c_[list(part.weights)] * bases[part.spline][part.index]).sum(axis=0)
    parsed, matrix = ParsedColumns(values, known, n), np.zeros((len(terms), n))
    for row, term in zip(matrix, terms, strict=True):
        if not term.period or term.period.holds(np.array(time)):
            parts = (p.in_lookup.values(parsed) for p in term.parts if not isinstance(p, Period))
            row[:] = as_numbers(product_of(list(parts), n), n)
    return matrix.T, 0.0 if chunk.follow.offset is None else chunk.follow.offset


def _warn_of_infinite_terms(result: Result, differs: Bools) -> None:
    is_infinite = (result.estimates["note"] == "infinite").to_numpy()
    if len(infinite := np.array(result.terms.names, object)[differs & is_infinite]):
        warn(
            f"The profiles differ in {listed(infinite.tolist())}, whose coefficient is infinite. "
            "The hazard ratio there is that which predictions use, and has no interval."
        )


@quietly
def _table(coef: Floats, variance: Floats, df: Floats, level: float) -> pd.DataFrame:
    se = np.sqrt(np.maximum(variance, 0))
    margin = intervals.margin(se, df, level)
    return pd.DataFrame(
        {
            "coef": coef + 0.0,
            "se": se,
            "hazard_ratio": np.exp(coef),
            "lower": np.exp(coef - margin),
            "upper": np.exp(coef + margin),
            "p_value": np.where(se > 0, intervals.p_value(coef, se, df), np.nan),
        }
    )
