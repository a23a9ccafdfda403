"""Score predictions that are made out of fold, so that each step of the fit is validated."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
import pyarrow as pa

from spark_daccox.arrays import Bools
from spark_daccox.data.chunk import Parsing, parse
from spark_daccox.data.hashing import bucket, hash_cells, mix
from spark_daccox.data.numbering import RowNumbers, SortKeys, row_numbers, sort_keys
from spark_daccox.data.preparation import roles_of
from spark_daccox.data.roles import Roles, expected_names
from spark_daccox.data.shared_table import (
    CompactBatch,
    SharedTable,
    SharingEngine,
    Subgroup,
    count_levels,
    subgroups,
)
from spark_daccox.data.subjects import check_subjects
from spark_daccox.engines.base import Batch, Engine
from spark_daccox.engines.choice import open_engine
from spark_daccox.errors import ConvergenceError, DataError, InputChanged, recording, warn
from spark_daccox.fit.fit import fit_on
from spark_daccox.io.names import find_column
from spark_daccox.io.readers import read_options
from spark_daccox.options import Options, ValidateOptions
from spark_daccox.phrases import Count, Message
from spark_daccox.predict.evaluation import Evaluation, outcome_roles
from spark_daccox.predict.forecast import Forecast
from spark_daccox.predict.inputs import read_for, require_baseline
from spark_daccox.predict.risks import Risks, predicted_risks
from spark_daccox.predict.scorer import spread
from spark_daccox.predict.scores import score
from spark_daccox.terms.expression import inputs_of
from spark_daccox.terms.formula import with_formula

_ROW = "\0row"  # the name of a column of row numbers, which no table has
_SALT = 1 << 40  # these folds must not follow the subsets, nor those that tune a penalty


@dataclass(frozen=True)
class _RandomFold(Subgroup):
    """The rows whose value in the column draws this fold, counted from 1."""

    count: int
    seed: int

    def mask(self, cells: pa.Array | pa.ChunkedArray) -> Bools:
        drawn = bucket(mix(hash_cells(cells).hashes, _SALT + self.seed), self.count)
        return drawn == int(self.level) - 1


@dataclass(frozen=True)
class _Others(Subgroup):
    fold: Subgroup

    def mask(self, cells: pa.Array | pa.ChunkedArray) -> Bools:
        return ~self.fold.mask(cells)


def validate(table: object, options: Options, asked: ValidateOptions) -> Evaluation:
    if options.imputations:
        raise DataError(
            "Validation cannot take --imputations, as each fold would need imputations of its "
            "own. Leave it out, and validate within one imputed data set."
        )
    with recording() as warnings, open_engine(options, table) as engine:
        return engine.reliably(partial(_validate, engine, table, options, asked, warnings))


def _validate(
    engine: Engine, table: object, options: Options, asked: ValidateOptions, warnings: list[str]
) -> Evaluation:
    shared, folds, unscored = _folds(engine, table, options, asked)
    shared = replace(shared, n_fits=len(folds))
    each: dict[str, Risks] = {}
    said: dict[str, list[tuple[str, str]]] = {}  # by the warning, less its numbers
    for fold in folds:
        name = f"{asked.by} {fold.level!r}" if asked.by else f"fold {fold.level}"
        with recording(hold=True) as own:
            found = _out_of_fold(engine, shared, fold, name, options, asked.times)
        if isinstance(found, Count):
            warn("No row of {name} is usable, so its {rows} are left out.", name=name, rows=found)
            unscored["no usable row in the fold"] += int(found.n)
            continue
        each[fold.level] = found
        for text in own:
            said.setdefault(re.sub(r"'.*?'|[\d,.]+", "", text), []).append((name, text))
    for (name, text), *others in said.values():
        likewise = f" (and likewise {len(others)} more)" * bool(others)
        warn(Message(f"With {name} left out{likewise}: ", text))

    risks, competing = reduce(Risks.__add__, each.values()), bool(with_formula(options).competing)
    pooled = score(risks, options.level, competing, deciles=True, required=True)
    by_fold = {}
    for level, own_risks in each.items() if asked.by else ():
        with recording(hold=True) as own:
            by_fold[level] = score(own_risks, options.level, competing)
        for text in own:
            warn(Message(f"In {asked.by} {level!r}: ", text))
    how = f"leaving out each {asked.by}" if asked.by else f"{len(each)}-fold cross-validation"
    counts = risks.counts(+unscored)
    metrics = {"validation": how, **counts, "level": options.level, "warnings": warnings}
    return Evaluation(with_formula(options), metrics, pooled, by_fold=by_fold)


def _folds(
    engine: Engine, table: object, options: Options, asked: ValidateOptions
) -> tuple[SharedTable, Sequence[Subgroup], Counter[str]]:
    """The table, read once for all the fits; the folds that have any rows; and the rows in none."""
    opened = engine.open(table, read_options(options), expected_names(with_formula(options)))
    with recording(hold=True):  # each fit will say the same
        roles = roles_of(engine, table, opened, options.settled())
    by = asked.by and find_column(asked.by, opened.columns, "--by")
    _check_by(by, roles)
    column = by or next(iter(inputs_of([roles.cluster or roles.id or _ROW], roles.derived)))
    columns = sorted({*roles.columns(), column} - {_ROW})
    shared = SharedTable(table, opened).kept(engine, columns, ())
    if by:
        counts = count_levels(SharingEngine(engine, shared, ""), opened, [by])
        n_missing = sum(n for _, level, n in counts if level is None)
        return shared, subgroups(opened, by, counts), Counter({by: n_missing})
    if column == _ROW:
        outcome = with_formula(options)
        parsing = Parsing(roles, outcome.event_value, competing=outcome.competing)
        shared = _numbered(engine, shared, parsing)
    every = [
        _RandomFold(column, str(k + 1), False, asked.folds, options.seed)
        for k in range(asked.folds)
    ]
    sizes = shared.scan(engine, [column], set(), None).total(
        lambda batch: np.array([fold.mask(batch.table[column]).sum() for fold in every]),
        "drawing the folds",
    )
    if sizes is None or np.count_nonzero(sizes) < 2:
        what = "rows" if column == _ROW else f"values of {column!r}"
        raise DataError(f"The input has too few {what} for folds. Check the path, and any filter.")
    return shared, [fold for fold, size in zip(every, sizes, strict=True) if size], Counter()


def _check_by(by: str | None, roles: Roles) -> None:
    if by and by == roles.id:
        raise DataError(f"Column {by!r} is --id, and ids are never saved. Give --folds instead.")
    levels = inputs_of([*roles.strata, *roles.covariates], roles.derived)
    if by in levels:
        raise DataError(
            f"Column {by!r} is in the model, which could not predict for a value that was left "
            "out of its fit. Take it out of the model, as with --exclude, or give --folds instead."
        )


def _numbered(engine: Engine, shared: SharedTable, parsing: Parsing) -> SharedTable:
    if shared.batches is None:
        raise DataError("The input could not be held, so its rows have no numbers. Give --id.")
    sizes = shared.batches.total(lambda batch: [(batch.origin, len(batch.cells))], "numbering rows")
    keys = shared.scan(engine, parsing.roles.columns(), set(), None).map(partial(_keys, parsing))
    batches = shared.batches.map(partial(_with_numbers, row_numbers(dict(sizes or ()), keys)))
    return replace(shared, columns=shared.columns | {_ROW}, batches=batches)


def _keys(parsing: Parsing, batch: Batch) -> SortKeys:
    """Rows that no fit can use come last, so that they move no other."""
    chunk, n = parse(batch.origin, batch.cells, parsing), len(batch.cells)
    origin, times, hashes = sort_keys(chunk)
    return origin, spread(chunk, n, times, np.inf), spread(chunk, n, hashes)


def _with_numbers(numbers: RowNumbers, batch: CompactBatch) -> CompactBatch:
    own = np.asarray(numbers[batch.origin], np.int64)
    return replace(batch, cells=batch.cells.with_column(_ROW, own))


def _out_of_fold(
    engine: Engine,
    shared: SharedTable,
    fold: Subgroup,
    name: str,
    options: Options,
    times: tuple[float, ...],
) -> Risks | Count:
    """Or the fold's rows, if none is complete and passes any filter."""
    others = _Others(fold.column, fold.level, fold.is_declared, fold)
    fitting = SharingEngine(engine, shared, f"without {name}", others)
    try:
        result = engine.reliably(partial(fit_on, fitting, shared.given, options, []))
        require_baseline(result, " So it has no risks to validate.")
        roles = outcome_roles(result)
        scoring = SharingEngine(engine, shared, name, fold)
        scored = read_for(scoring, result, shared.given, options, roles, keep=True, strict=False)
    except InputChanged:
        raise
    except (DataError, ConvergenceError) as error:
        raise type(error)(f"With {name} left out: {error}") from None
    source, found = scored.source, scored.source.profile
    if not found.n_rows or (options.where and not source.parsing.roles.where):
        return Count(found.findings.n_read, "row")
    n_subjects = check_subjects(source).n_subjects
    risks = predicted_risks(scored, Forecast.of(result), times, n_subjects, result.facts["robust"])
    known = risks.rows.total(lambda own: np.isfinite(own.eta).sum(0), f"predicting for {name}")
    source.held.release()
    if isinstance(fold, _RandomFold) and np.max(known) < n_subjects / 3 - 10:
        score(risks, options.level, False, required=True)  # it refuses now, not after every fit
    return risks
