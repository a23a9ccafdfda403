"""Read a table once, settle how its columns are spelt, and refuse what is wrong with it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from spark_daccox.arrays import Floats
from spark_daccox.data import deriving, spellings
from spark_daccox.data.chunk import ZERO_WEIGHT, Chunk, Parsing, parse
from spark_daccox.data.hashing import hash_cells
from spark_daccox.data.profile import Profile, profile
from spark_daccox.data.roles import Roles
from spark_daccox.data.verbatim import Verbatim
from spark_daccox.engines.base import Batch, Dataset, Engine, Table
from spark_daccox.errors import DataError, InputChanged, warn
from spark_daccox.io import cells
from spark_daccox.io.readers import Source
from spark_daccox.options import RunOptions
from spark_daccox.phrases import Count, counted, listed, plural
from spark_daccox.terms.expression import inputs_of


@dataclass(frozen=True, eq=False)
class Input:
    engine: Engine
    table: Table
    parsing: Parsing  # as settled: every text covariate is listed as categorical
    profile: Profile
    held: Dataset[Chunk]
    is_kept: bool
    clusters_by_key: bool = False  # which only the whole table could settle

    @property
    def chunks(self) -> Dataset[Chunk]:
        """If kept, exactly those that were profiled. Otherwise a new reading, cut in any way."""
        chunks = self.held
        if self.is_kept:
            chunks = chunks.map(partial(_verified, self.profile.chunks))
        return chunks.map(_clustered_by_key) if self.clusters_by_key else chunks

    def clustered_by_key(self) -> Input:
        """As if it had been read with the daily key as its cluster."""
        roles = replace(self.parsing.roles, cluster=self.parsing.roles.daily_key)
        return replace(self, parsing=replace(self.parsing, roles=roles), clusters_by_key=True)

    def label_of(self, column: str, hashed: int, ignore_zeros: bool = False) -> str:
        """An id or key as the table spells it. Only refusals need one, so it is read anew."""
        verbatim = self.parsing.verbatim or Verbatim()
        how = (ignore_zeros, column in verbatim.words, column in verbatim.numbers)
        search = partial(_label, hashed, how)
        found = self.engine.scan(self.table, [column]).total(search, "finding an example")
        return found[0] if found else "?"


def read(
    engine: Engine,
    table: Table,
    parsing: Parsing,
    run: RunOptions,
    name: str,
    keep: bool = True,
    checksums: Callable[[Chunk], Floats] | None = None,
) -> Input:
    parsing, roles = replace(parsing, sign=keep and engine.remakes_lost_items), parsing.roles
    # A model's strata are read as in its fit, or they would not find their baselines.
    is_settled = parsing.verbatim is not None
    fixed = set(roles.strata if is_settled else ())
    keys = {*inputs_of([*roles.strata, *roles.covariates], roles.derived), roles.id, roles.cluster}
    verbatim = parsing.verbatim or Verbatim(
        frozenset(c for c in declared_levels(table) if c in keys), dates=deriving.named_dates(roles)
    )
    parsing = replace(parsing, verbatim=verbatim)
    columns, numeric = parsing.to_scan()
    for is_last in (False, False, True):
        batches = engine.scan(table, columns or table.columns[:1], numeric)
        chunks = batches.map(partial(_parse, parsing))
        chunks = chunks.keep() if keep else chunks
        found: Profile | None = chunks.total(
            partial(profile, checksums=checksums), f"reading {name}"
        )
        if found is None:
            raise DataError(f"There are no rows in {name}. Check the path, and any filter.")
        findings = found.findings
        dated = frozenset(column for column, is_dated in findings.clocks if is_dated)
        codes = spellings.numbers_that_are_codes(table, findings) - fixed - verbatim.numbers
        compared = set() if is_settled else spellings.compared_as_codes(table, parsing, findings)
        compared -= verbatim.compared
        codes_now, compared_now = verbatim.numbers | codes, verbatim.compared | compared
        verbatim = Verbatim(
            verbatim.words, codes_now, compared_now, verbatim.dates | findings.dates
        )
        parsing = replace(parsing, dated=dated, verbatim=verbatim)
        if not is_last and (findings.dates or any((c, False) in findings.clocks for c in dated)):
            chunks.release()  # some batch did not know that a column holds dates
            continue
        text = set() if parsing.numbers_only else findings.text_columns(roles.covariates)
        styles = findings.styles(text, run.decimal or table.decimal, run.date_order)
        _check_time_scale(roles, dated)
        categorical = parsing.roles.categorical | text
        parsing = replace(parsing, styles=styles, roles=replace(roles, categorical=categorical))
        # A batch may have guessed wrong: all its cells looked like numbers, or like 1.234.
        stale = any(findings.evidence[column].stale(style) for column, style in styles.items())
        stale |= any(c in compared and word != wanted for c, wanted, word in findings.spellings)
        if is_last or not (stale or codes or text & (found.as_numbers | verbatim.words)):
            break
        chunks.release()
    deriving.check_dates(roles, verbatim.dates, findings)
    findings.refuse_faults()
    assert found is not None
    spellings.warn_of_endings(findings, fixed | verbatim.numbers)
    spellings.warn_of_matches(table, parsing, findings, is_settled)
    # One job may read a table twice, for different columns.
    engine.expect_same(f"{name}: {roles.columns()}", found.totals())
    return Input(engine, table, parsing, found, chunks, keep)


def declared_levels(table: Table) -> Mapping[str, tuple[str, ...]]:
    return table.handle.categories if isinstance(table.handle, Source) else {}


def boolean_columns(table: Table) -> set[str]:
    """By the table's types, since a batch from Spark may hold them as bytes."""
    if isinstance(table.handle, Source):
        return {field.name for field in table.handle.schema if pa.types.is_boolean(field.type)}
    return {name for name, kind in table.handle.dtypes if kind == "boolean"}


def _check_time_scale(roles: Roles, dated: frozenset[str]) -> None:
    if not dated or roles.origin:
        return
    problem = f"Column {min(dated)!r} holds dates"
    if roles.index_date:
        raise DataError(
            f"{problem}, and daily exposures count days from {roles.index_date!r}. "
            f"Fit with --origin {roles.index_date}, or give the times in days."
        )
    if not roles.start:
        raise DataError(
            f"{problem}. Fit with --origin, the column with the date of time 0, or with --start "
            "for calendar time; or give the times as numbers."
        )
    if numbers := {roles.start, roles.time} - dated - {None}:
        raise DataError(
            f"{problem}, but {numbers.pop()!r} does not. Make both dates, or fit with --origin, "
            "the column with the date of time 0."
        )


def check_weights(source: Input, robust: bool | None) -> None:
    """Whole weights may count people or come from a survey, and the errors differ widely."""
    roles, found = source.parsing.roles, source.profile
    if robust is None and not roles.cluster and found.whole_weights and found.weight > found.n_rows:
        raise DataError(
            f"The weights in column {roles.weights!r} are whole numbers, "
            f"{found.weight / found.n_rows:,.3g} on average over {plural(found.n_rows, 'row')}. "
            "If they are sampling or survey weights, give --robust. If they count people with "
            "the same values, give --no-robust."
        )


def account_for_drops(source: Input, missing: str, name: str) -> None:
    found = source.profile
    dropped, n_read = found.findings.dropped, found.findings.n_read
    absent = dropped.copy()
    del absent[ZERO_WEIGHT]
    if absent and missing == "error":
        raise DataError(
            f"Values are missing in {name}: {counted(absent)}, of {plural(n_read, 'row')}. "
            "Fill them in, or give --missing drop to leave those rows out."
        )
    if not found.n_rows:
        raise DataError(
            f"No row of {name} is complete. Missing or out: {counted(dropped)}. "
            "Leave out the columns that are mostly empty."
        )
    if dropped:
        why = "missing values" if dropped == absent else "missing values or zero weights"
        warn(
            "Dropped {some} of {every} of {name}, for {why}: {reasons}.",
            some=Count(found.n_dropped),
            every=Count(n_read, "row"),
            name=name,
            why=why,
            reasons=counted(dropped),
        )


def require_events(source: Input) -> None:
    if source.profile.n_events:
        return
    column, value = source.parsing.roles.event, source.parsing.event_value
    seen = [word for word in source.profile.findings.event_values if word]
    problem = "is 0 or false" if value is None else f"is never {value!r} (it has {listed(seen)})"
    raise DataError(
        f"There is no event to fit: column {column!r} {problem} in all "
        f"{plural(source.profile.n_rows, 'usable row')}. Check --event and --event-value."
    )


def check_numeric_text(source: Input) -> None:
    """Text that is all digits may be a code, such as a race or a ZIP code, and not an amount."""
    roles, findings = source.parsing.roles, source.profile.findings
    # Where a number of days is text too, the table has no types, and text says nothing.
    clocks = set(inputs_of([roles.time or ""], roles.derived))
    dates = (source.parsing.verbatim or Verbatim()).dates
    is_typed = not clocks <= source.table.text
    is_typed |= bool(source.parsing.dated or clocks & dates) and spellings.has_types(source.table)
    for name in roles.covariates:
        if name in roles.categorical or name in dates:
            continue
        if name in source.table.text and is_typed:
            raise DataError(
                f"Column {name!r} is text, but all its {findings.evidence[name].n:,} cells are "
                "numbers. Convert it to a numeric type, or list it in --categorical."
            )
        if (name, "zeros") in findings.faults:
            warn(
                f"Column {name!r} was read as numbers, but has leading zeros as codes do. "
                "If it holds codes, list it in --categorical."
            )


def _parse(parsing: Parsing, batch: Batch) -> Chunk:
    return parse(batch.origin, batch.table, parsing)


def _verified(known: dict[tuple[int, int], tuple[int, int]], chunk: Chunk) -> Chunk:
    if known.get(chunk.origin) != (len(chunk), chunk.digest):
        raise InputChanged()
    return chunk


def _clustered_by_key(chunk: Chunk) -> Chunk:
    return replace(chunk, follow=replace(chunk.follow, cluster=chunk.daily_key))


def _label(hashed: int, how: tuple[bool, bool, bool], batch: Batch) -> list[str] | None:
    column = batch.table.column(0)
    rows = np.flatnonzero(hash_cells(column, *how).hashes == np.uint64(hashed))
    return cells.clean_text(column.take(rows[:1]), declared=True).to_pylist() if len(rows) else None
