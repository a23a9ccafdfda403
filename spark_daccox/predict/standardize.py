"""The mean risk over a table, with everyone set to each of some values in turn."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import replace
from operator import itemgetter

import numpy as np
import pandas as pd

from spark_daccox.arrays import Bools, Floats, quietly
from spark_daccox.data import reading
from spark_daccox.data.prepared import ties_of
from spark_daccox.data.subjects import check_subjects
from spark_daccox.engines.base import Engine
from spark_daccox.errors import DataError, warn
from spark_daccox.fit.result import Result
from spark_daccox.io.cells.text import object_text
from spark_daccox.io.names import find_column, fold
from spark_daccox.method import intervals
from spark_daccox.options import ScoringOptions
from spark_daccox.phrases import Count, listed, plural
from spark_daccox.predict import notes
from spark_daccox.predict.aalen_johansen import risk_limits
from spark_daccox.predict.by_cluster import cluster_products
from spark_daccox.predict.contrast import Differences, column_named
from spark_daccox.predict.forecast import forecast_with_errors
from spark_daccox.predict.inputs import Scored, read_for, require_baseline, unseen_strata
from spark_daccox.predict.risk_errors import df_of
from spark_daccox.predict.scenarios import Scenarios, Totals
from spark_daccox.predict.scorer import Scorer
from spark_daccox.support.settings import COMMA_HINT, suggestion
from spark_daccox.terms.expression import inputs_of

Values = Mapping[str, Iterable[object] | object]
COLUMNS = ["time", "risk", "lower", "upper", "difference", "difference_lower", "difference_upper"]
_MOST_SCENARIOS = 200
_ROUNDING = 1e-12  # risks that are closer than this, relatively, come from the same terms


def standardize(
    engine: Engine, result: Result, table: object, values: Values, run: ScoringOptions
) -> pd.DataFrame:
    result = result.reported
    baseline, options = require_baseline(result), result.options
    if not run.times:
        raise DataError("Give --times: the times by which to give the risk.")
    if not all(map(baseline.reaches, run.times)):
        raise DataError(f"--times must not pass {baseline.last_time:g}, the end of the follow-up.")
    settings = _settings(result, values)
    aliases = _aliases(result, settings)
    needed = result.predicts_from | aliases.any(axis=0)
    forecast = forecast_with_errors(result, needed)
    scored = _read(engine, result, table, run, needed)
    source, roles = scored.source, scored.source.parsing.roles
    spelt = [find_column(name, source.table.columns, "--values") for name in settings]
    scorer = Scorer(source.parsing, scored.terms, scored.betas, result.window, keeps_terms=True)
    counts_people = not result.facts["robust"] and source.profile.whole_weights
    rows = [dict(zip(spelt, row, strict=True)) for row in settings.to_numpy(object).tolist()]
    work = Scenarios(
        scorer, forecast, rows, run.times, counts_people, aliases[:, needed & ~result.terms.varies]
    )

    batches = engine.scan(source.table, list(dict.fromkeys([*roles.columns(), *spelt])))
    frames, width = batches.flat_map(work.frames), 1 + len(settings) * len(run.times)
    if scored.daily is None:
        parts = frames.map(work.sums)
    else:
        n_bytes = 8 * source.profile.n_rows * len(settings) * (len(scored.terms) + 6)
        parts = scored.daily.join(frames, work.daily_sums, n_bytes)
    parts = parts.keep() if roles.cluster else parts
    totals: Totals = parts.total(itemgetter(0), "standardizing")
    _account_for(totals, settings)
    products = totals.products
    if roles.cluster:
        products = cluster_products(parts.map(itemgetter(1)), True, source.profile.n_rows, width)

    is_known = _check_differences(result, settings, totals.risk / totals.weight)
    numbers = _numbers(work, totals, products, options.level, bool(options.competing), is_known)
    repeated = settings.loc[settings.index.repeat(len(run.times))].reset_index(drop=True)
    return repeated.assign(time=np.tile(run.times, len(settings)), **numbers)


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


def _settings(result: Result, values: Values) -> pd.DataFrame:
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
    scored = read_for(
        engine, result, table, run, ["strata", *optional], False, optional, needed=needed
    )
    source, roles = scored.source, scored.source.parsing.roles
    reading.account_for_drops(source, options.missing, "the input")
    assert result.baseline is not None
    notes.warn_if_coarse(result.baseline)
    if options.strata and (unseen := unseen_strata(result, source)):
        raise DataError(f"Column {unseen} Remove those rows.")
    if options.weights and not roles.weights:
        warn(f"The table has no {options.weights!r}, so each of its rows counts once.")
    if roles.id:
        try:
            check_subjects(source, ties_of(options, source.profile))
        except DataError:
            raise DataError(
                f"Column {roles.id!r} repeats an id. A standardized risk holds each subject's "
                "values from time 0, so give one row a subject, such as its first."
            ) from None
    parsing = replace(source.parsing, roles=replace(roles, id=None))
    return replace(scored, source=replace(source, parsing=parsing))


def _account_for(totals: Totals, settings: pd.DataFrame) -> None:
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


@quietly
def _numbers(
    work: Scenarios,
    totals: Totals,
    products: Floats,
    level: float,
    competing: bool,
    is_known: Bools,
) -> dict[str, Floats]:
    n_scenarios, n_times = len(work.settings), len(work.times)
    risk = totals.risk / totals.weight
    own = np.eye(n_scenarios)
    variances = []
    for mix in (own, own - own[0]):
        # The table is a sample too: the mean varies with who is in it.
        weights = np.kron(mix, np.eye(n_times))
        weights = np.c_[-weights @ risk.ravel(), weights]
        sampling = np.maximum(np.einsum("ij,jk,ik->i", weights, products, weights), 0)
        model = work.variance(totals, mix).reshape(2, -1)
        variances.append((model + np.outer([1, 0], sampling)) / totals.weight**2)
    (se, df), of_difference = ((np.sqrt(each[0]), df_of(each)) for each in variances)
    lower, upper = risk_limits(risk.ravel(), se, level, competing, df)
    difference, margin = (risk - risk[0]).ravel(), intervals.margin(*of_difference, level)
    margin[~is_known.ravel()] = np.nan
    numbers = risk.ravel(), lower, upper, difference, difference - margin, difference + margin
    return dict(zip(COLUMNS[1:], numbers, strict=True))
