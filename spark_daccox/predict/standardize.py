"""The mean risk over a table, with everyone set to each of some values in turn."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from operator import itemgetter

import numpy as np
import pandas as pd
import pyarrow as pa

from spark_daccox.arrays import Bools, Floats, Hashes, Ints, Sums, find, quietly
from spark_daccox.data import groups, reading
from spark_daccox.data.exposures import Lookup
from spark_daccox.data.imputations import on_first_imputation
from spark_daccox.data.subjects import check_subjects
from spark_daccox.engines.base import Batch, Engine
from spark_daccox.errors import DataError, InputChanged, warn
from spark_daccox.fit.result import Result
from spark_daccox.io.cells.text import object_text
from spark_daccox.io.names import find_column, fold
from spark_daccox.method import intervals
from spark_daccox.method.factor import is_inestimable
from spark_daccox.options import Options, ScoringOptions
from spark_daccox.phrases import Count, listed, plural
from spark_daccox.predict.aalen_johansen import risk_limits
from spark_daccox.predict.contrast import Differences, column_named
from spark_daccox.predict.forecast import Forecast, Spells, se_and_df
from spark_daccox.predict.inputs import (
    Scored,
    check_baseline,
    check_times,
    read_for,
    require_baseline,
)
from spark_daccox.predict.scorer import ByRow, ScoredRows, Scorer
from spark_daccox.support.settings import COMMA_HINT, suggestion
from spark_daccox.terms.expression import inputs_of

ValuesByColumn = Mapping[str, Iterable[object] | object]
COLUMNS = ["time", "risk", "lower", "upper", "difference", "difference_lower", "difference_upper"]
COLUMNS += ["ratio", "ratio_lower", "ratio_upper"]
_MOST_SCENARIOS = 200
_ROUNDING = 1e-12  # risks that are closer than this, relatively, come from the same terms


def standardize(
    engine: Engine, result: Result, table: object, values: ValuesByColumn, run: ScoringOptions
) -> pd.DataFrame:
    result = result.reported
    baseline, options = require_baseline(result), result.options
    if not run.times:
        raise DataError("Give --times: the times by which to give the risk.")
    check_times(baseline, run.times)
    settings = _settings(result, values)
    engine = on_first_imputation(engine, options, table, run, "The subjects are those")
    aliases = _aliases(result, settings)
    needed = result.predicts_from | aliases.any(axis=0)
    forecast = Forecast.with_errors(result, needed)
    scored = _read(engine, result, table, run, needed)
    source, roles, n_rows = scored.source, scored.source.parsing.roles, scored.source.profile.n_rows
    spelt = [find_column(name, source.table.columns, "--values") for name in settings]
    work = _Scenarios(
        replace(scored.scorer.without("id"), keeps_terms=True),
        forecast,
        [dict(zip(spelt, row, strict=True)) for row in settings.to_numpy(object).tolist()],
        run.times,
        not result.facts["robust"] and source.profile.whole_weights,
        aliases[:, needed & ~result.terms.varies],
    )

    columns = list(dict.fromkeys([*roles.columns(), *spelt]))
    usable = engine.scan(source.table, columns).map(work.usable)
    parts = scored.with_exposures(usable, work.sums, 8 * n_rows * (len(columns) + 4))
    parts = parts.keep() if roles.cluster else parts
    totals: _Totals = parts.total(itemgetter(0), "standardizing")
    _account_for(totals, settings)
    if roles.cluster:
        sums = groups.sum_by_key(parts.map(itemgetter(1)), 8 * (2 + totals.risk.size) * n_rows, 0.1)
        totals = replace(totals, moments=sums.total(work.cluster_moments, "adding by cluster"))

    risk = totals.risk / totals.weight
    is_known = _check_differences(result, settings, risk)
    found = [np.broadcast_to(run.times, risk.shape), *_compared(work, totals, is_known, options)]
    repeated = settings.loc[settings.index.repeat(len(run.times))].reset_index(drop=True)
    return repeated.assign(**dict(zip(COLUMNS, map(np.ravel, found), strict=True)))


@quietly
def _compared(work: _Scenarios, totals: _Totals, is_known: Bools, options: Options) -> list[Floats]:
    """The risks, their differences and their ratios, each followed by its limits."""
    risk, level = totals.risk / totals.weight, options.level
    difference, ratio = risk - risk[0], np.where(risk[0] > 0, risk / risk[0], np.nan)
    se, df = work.errors(totals, np.zeros(risk.shape))
    limits = risk_limits(risk, se, level, bool(options.competing), df)
    margin, of_ratio = (
        np.where(is_known, intervals.margin(*work.errors(totals, multiple), level), np.nan)
        for multiple in (np.ones(risk.shape), np.nan_to_num(ratio))
    )
    spread = np.exp(of_ratio / risk)  # the log ratio moves as (risk - ratio × first) / risk
    differences = difference, difference - margin, difference + margin
    return [risk, *limits, *differences, ratio, ratio / spread, ratio * spread]


def values_of(words: Iterable[str]) -> dict[str, list[str]]:
    """From the command line's arm=no,yes,sex=male."""
    values: dict[str, list[str]] = {}
    for word in words:
        name, equals, value = word.partition("=")
        if not (equals or values):
            raise DataError(f"--values takes a column and its values, as arm=no,yes, not {word!r}.")
        values.setdefault(name.strip() if equals else list(values)[-1], []).append(
            value.strip() if equals else word
        )
    return values


def _settings(result: Result, values: ValuesByColumn) -> pd.DataFrame:
    """A row for each combination of the values."""
    if not isinstance(values, Mapping) or not values:
        raise DataError("Give a column and the values to set it to, as {'arm': ['no', 'yes']}.")
    terms, lists = result.terms, {}
    others = filter(None, [*result.options.strata, result.options.offset])
    known = inputs_of([*terms.columns, *others], terms.derived)
    for name, given in values.items():
        column = next((column for column in known if fold(column) == fold(str(name))), None)
        if fold(str(name)) in map(fold, terms.daily_columns) and column is None:
            raise DataError(
                f"{name!r} is a daily exposure, which cannot be set here. Give --daily a table "
                "with the exposures that you want."
            )
        if column is None:
            raise DataError(
                f"No term, stratum or offset reads a column {name!r}, so it cannot be set."
                + (suggestion(str(name), known) or f" They read {listed(known)}.")
            )
        if name in COLUMNS:
            raise DataError(
                f"The result has a column {name!r} of its own. Rename yours, and refit."
            )
        if isinstance(given, Iterable) and not isinstance(given, str):
            lists[name] = list(given)
        else:
            lists[name] = [given]
        if not lists[name] or pd.isna(lists[name]).any():
            raise DataError(f"Give {name!r} one or more values, none of them missing.")
        levels = terms.vocabularies.get(column)
        for text in map(object_text, lists[name]) if levels and levels.is_factor else ():
            if levels and levels.places([str(text)])[0] < 0:
                was_split = any(label.startswith(f"{text},") for label in levels.labels)
                raise DataError(
                    f"The model never saw {text!r} in column {name!r}. It knows "
                    f"{listed(levels.labels)}." + COMMA_HINT * was_split
                )
    if np.prod([len(some) for some in lists.values()], dtype=float) > _MOST_SCENARIOS:
        raise DataError(f"Those values make over {_MOST_SCENARIOS} combinations. Give fewer.")
    return pd.DataFrame(list(itertools.product(*lists.values())), columns=list(lists))


def _aliases(result: Result, settings: pd.DataFrame) -> Floats:
    """Those that the settings may change, and that do not change with time."""
    if result.aliases is None:
        return np.zeros((0, len(result.terms)))
    has, reads = result.aliases != 0, Differences.of(result, settings, settings).reads
    is_set = np.any(list(reads.values()), axis=0)
    return result.aliases[has[:, is_set].any(axis=1) & ~has[:, result.terms.varies].any(axis=1)]


def _read(
    engine: Engine, result: Result, table: object, run: ScoringOptions, needed: Bools
) -> Scored:
    options = result.options
    optional = ["weights", "cluster", *["id"] * bool(options.start)]
    wanted = ["strata", "where", *optional]
    scored = read_for(engine, result, table, run, wanted, optional, needed=needed)
    source, roles = scored.source, scored.source.parsing.roles
    reading.account_for_drops(source, options.missing, "the input")
    check_baseline(require_baseline(result), source)
    if options.weights and not roles.weights:
        warn(f"The table has no {options.weights!r}, so each of its rows counts once.")
    if roles.id:
        try:
            check_subjects(source)
        except DataError:
            raise DataError(
                f"Column {roles.id!r} repeats an id. A standardized risk holds each subject's "
                "values from time 0, so give one row a subject, such as its first."
            ) from None
    return scored


def _account_for(totals: _Totals, settings: pd.DataFrame) -> None:
    if totals.n_unscored.any():
        setting = settings.iloc[[int(totals.n_unscored.argmax())]].to_dict("records")[0]
        raise DataError(
            f"The model gives no risk for {setting!r}: a value is not a number, a level or a "
            "stratum that it knows, or a function of it is undefined. Correct it."
        )
    if totals.n_inestimable.any():
        setting = settings.iloc[[int(totals.n_inestimable.argmax())]].to_dict("records")[0]
        raise DataError(
            f"The model has no estimate for {plural(int(totals.n_inestimable.max()), 'row')} under "
            f"{setting!r}: the fit saw nobody with that combination of values, so a term was set "
            "aside as aliased. Merge levels, drop that term, or leave those rows out of the table."
        )
    if totals.n_short:
        raise DataError(
            f"For {plural(totals.n_short, 'row')}, the stratum's follow-up ended before the last "
            "of --times, so their risk by then is unknown. Give earlier --times, or leave those "
            "strata out of the table."
        )
    if not totals.n_rows:
        raise DataError(
            "The exposure table lacks days that every row needs. Give --daily a table that covers "
            "their keys and dates."
        )
    every = Count(totals.n_rows + totals.n_unexposed, "row")
    if totals.n_unexposed:
        warn(
            "Left out {some} of {every}, for which the exposure table lacks a day.",
            some=Count(totals.n_unexposed),
            every=every,
        )


def _check_differences(result: Result, settings: pd.DataFrame, risk: Floats) -> Bools:
    """(settings, times): whether the model has anything to say of a difference from the first."""
    unused = ~result.predicts_from  # by the event's model and the competing events' alike
    pairs = Differences.of(result, settings, settings[:1])
    differs = pairs.in_terms(unused)
    is_known = ~(differs.any(axis=1, keepdims=True) & np.isclose(risk, risk[0], _ROUNDING, 0))

    # Each column in turn is put back to its first value, since another's effect would hide it.
    is_telling = (risk > 0) & (risk < 1 - _ROUNDING)
    without_effect = np.zeros_like(differs)
    for name in settings:
        rest = [other for other in settings if other != name]
        key = [tuple(map(object_text, row)) for row in settings[rest].to_numpy(object)]
        first = [key.index(each) for each in key]
        alone = Differences.of(result, settings, settings.iloc[first])
        column, its_terms = column_named(result, str(name)), alone.in_terms(unused)
        is_same = (np.isclose(risk, risk[first], _ROUNDING, 0) & is_telling).any(axis=1)
        is_same &= alone.columns[column]
        alone.warn_of_same_terms(column, is_same & ~its_terms.any(axis=1))
        without_effect |= its_terms & is_same[:, None]
    pairs.warn_of_no_coefficient(without_effect, "difference")
    is_known[0] = False  # the reference
    return is_known


@dataclass(frozen=True, eq=False)
class _Usable(ByRow):
    """Rows as they were read, so that one join to the exposures serves every setting."""

    table: pa.Table
    daily_key: Hashes | None


@dataclass(frozen=True, eq=False)
class _Totals(Sums):
    """Weighted sums over rows."""

    n_rows: int
    n_unexposed: int  # left out, as the exposure table lacks a day
    n_short: int  # whose stratum's follow-up ends too soon
    n_unscored: Ints  # by setting: rows that have no risk under it
    n_inestimable: Ints  # by setting: rows that it takes where the fit had no data
    weight: float
    risk: Floats  # (settings, times)
    # (settings, times, causes, terms + knots): the risk's slope in β, then in the relative hazard
    # from each knot to the next. A time with fewer knots than another has zeros at the end.
    slopes: Floats
    moments: Floats  # (settings, 3, 2, times): see `_moments`


@dataclass(frozen=True, eq=False)
class _Scenarios:
    """All but `errors` runs on the workers, and holds one setting's rows at a time."""

    scorer: Scorer
    forecast: Forecast
    settings: list[dict[str, object]]
    times: tuple[float, ...]
    counts_people: bool  # the weights are frequencies
    aliases: Floats  # sums of the static terms, which were the same for everyone in the fit

    def usable(self, batch: Batch) -> _Usable:
        chunk = self.scorer.read(batch.table, self.scorer.parsing.roles)
        table = batch.table if chunk.kept is None else batch.table.take(chunk.kept)
        return _Usable(chunk.follow, table, chunk.daily_key)

    @quietly
    def sums(self, part: _Usable, lookup: Lookup | None) -> tuple[_Totals, groups.Keyed | None]:
        """And with clusters, each one's weight and weighted risks."""
        forecast, scorer, n, cluster = self.forecast, self.scorer, len(part), part.follow.cluster
        shape, stop = (len(self.settings), len(self.times)), np.full(n, max(self.times))
        width = len(scorer.terms) + max(len(forecast.knots(time)) for time in self.times)
        total, slopes = np.zeros(shape), np.zeros((*shape, len(forecast.errors), width))
        (unscored, inestimable), is_short = np.zeros((2, shape[0]), np.int64), np.zeros(n, bool)
        given, spreads = scorer.rows(part.table) if len(self.aliases) else None, []
        for k, setting in enumerate(self.settings):
            rows = self._rows(part.table, setting)
            rows, strata = replace(rows, days=scorer.days(rows, stop, lookup)), rows.follow.strata()
            unscored[k] = (
                np.isnan(rows.eta[:, 0]) | (find(forecast.grid.strata, strata) < 0)
            ).sum()
            if given is not None:
                # Another stratum has its own baseline, and so its own value of such a sum.
                is_apart = is_inestimable(rows.terms - given.terms, self.aliases)
                inestimable[k] = (is_apart & (strata == given.follow.strata())).sum()
            is_used = scorer.is_complete(rows, stop)  # the days are the same in each setting
            is_short |= is_used & (forecast.baseline.ends(strata) < stop)
            weight, spells = part.follow.weights() * is_used, forecast.spells(rows)
            by_time = zip(self.times, slopes[k], strict=True)
            risk = np.array([self._risk(rows, spells, weight, *each) for each in by_time])
            total[k], scale = risk @ weight, np.sqrt(weight) if self.counts_people else weight
            if k == 0:
                first = risk * scale
            if cluster is None:
                spreads.append(_moments(scale, risk * scale, first))
            else:
                spreads.append(groups.add_alike(cluster, (risk * scale).T)[1])
        counts = int(is_used.sum()), int((~is_used).sum()), int(is_short.sum())
        totals = _Totals(*counts, unscored, inestimable, weight.sum(), total, slopes, np.zeros(0))
        if cluster is None:
            return replace(totals, moments=np.array(spreads)), None
        clusters, weights = groups.add_alike(cluster, scale)
        return totals, (clusters, np.column_stack([weights, *spreads]))

    def cluster_moments(self, clusters: groups.Keyed) -> Floats:
        sums = clusters[1]
        risks = sums[:, 1:].T.reshape(len(self.settings), len(self.times), -1)
        return np.array([_moments(sums[:, 0], risk, risks[0]) for risk in risks])

    def _rows(self, table: pa.Table, setting: Mapping[str, object]) -> ScoredRows:
        changed = table
        for name, value in setting.items():
            is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
            cell = pa.scalar(value if is_number else object_text(value))
            place = table.column_names.index(name)
            changed = changed.set_column(place, name, pa.repeat(cell, len(table)))
        try:
            return self.scorer.rows(changed)
        except InputChanged:  # a level that the model never saw
            rows = self.scorer.rows(table)
            return replace(rows, eta=rows.eta * np.nan)

    def _risk(
        self, rows: ScoredRows, spells: Spells, weight: Floats, time: float, slopes: Floats
    ) -> Floats:
        """Of each row. Their weighted slopes are added to `slopes`."""
        forecast, p, knots = self.forecast, len(self.scorer.terms), self.forecast.knots(time)
        spells = forecast.until(spells, time)
        risk = forecast.risk(spells, time, len(rows))
        parts: Iterable[tuple[Spells, Floats]] = [(spells, spells.risk * (1 - risk)[spells.owner])]
        for cut, slope in (
            forecast.incidence_slopes(spells, time) if forecast.has_competing else parts
        ):
            each = zip(
                slopes, slope * weight[cut.owner], forecast.base(cut), forecast.totals, strict=True
            )
            for sums, own, base, total in each:
                sums[:p] += cut.sum_terms(rows, own * base, 1)[0]
                by_step = cut.covering(own, len(total)) * np.diff(total, append=0)
                sums[p : p + len(knots)] += np.add.reduceat(by_step, knots)
        return risk

    @quietly
    def errors(self, totals: _Totals, multiple: Floats) -> tuple[Floats, Floats]:
        """The standard error and degrees of freedom of each risk less a multiple of the first."""
        p, n, stratum = len(self.scorer.terms), len(self.settings), self.forecast.grid.stratum
        # The table is a sample too: the mean varies with who is in it.
        own, apart = totals.moments.transpose(2, 1, 0, 3)
        squares, products, weights = (1 - multiple) * own + multiple * apart
        squares += multiple * (multiple - 1) * own[0, 0]
        mean = (totals.risk - multiple * totals.risk[0]) / totals.weight
        variance = np.zeros((2, *mean.shape))
        variance[0] = np.maximum(squares - 2 * mean * products + mean**2 * weights, 0)
        for t, time in enumerate(self.times):
            knots = self.forecast.knots(time)
            at = np.flatnonzero(np.diff(stratum[knots]) == 0)
            owner = np.repeat(np.arange(n), len(at))
            first, last = np.tile(knots[at], n), np.tile(knots[at + 1], n)
            for k, errors in enumerate(self.forecast.errors):
                slopes = totals.slopes[:, t, k] - multiple[:, [t]] * totals.slopes[0, t, k]
                base = errors.hazard[last] - errors.hazard[first]
                slope = np.where(base > 0, slopes[:, p + at].ravel() / base, 0)
                variance[:, :, t] += errors.variance(owner, first, last, slope, slopes[:, :p])
        return se_and_df(variance / totals.weight**2)


def _moments(weight: Floats, risk: Floats, first: Floats) -> Floats:
    """(3, 2, times): Σ v², Σ v w and Σ w², where v is a weighted risk, or that less the first."""
    both = np.array([risk, risk - first])
    return np.array(
        [(both**2).sum(axis=2), both @ weight, np.full(both.shape[:2], weight @ weight)]
    )
