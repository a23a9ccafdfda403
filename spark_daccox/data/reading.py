"""Read a table once, settle how its columns are spelt, and refuse what is wrong with it."""

from __future__ import annotations

import re
from collections.abc import Callable, Set
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from spark_daccox.arrays import Floats
from spark_daccox.data.chunk import (
    ZERO_WEIGHT,
    Chunk,
    Parsing,
    parse,
    same_value,
)
from spark_daccox.data.findings import (
    FILTERED,
    Findings,
    TextRules,
    compared_as_codes,
    numbers_that_are_codes,
    warn_of_endings,
    warn_of_matches,
)
from spark_daccox.data.hashing import hash_cells
from spark_daccox.data.profile import Profile, profile
from spark_daccox.data.roles import Roles, declared_levels, has_types
from spark_daccox.engines.base import Batch, Dataset, Engine, Table
from spark_daccox.errors import DataError, InputChanged, warn
from spark_daccox.io import cells
from spark_daccox.io.cells.text import object_text
from spark_daccox.options import RunOptions
from spark_daccox.phrases import Count, counted, listed, plural
from spark_daccox.terms.expression import inputs_of

_DAYS_IN = {"years": (365.25, 365, 365.2425), "months": (30.4375, 30.44, 30.4, 30), "weeks": (7,)}
_UNIT = re.compile(r"\D*?(years|yrs|months|weeks|hours|minutes|seconds)\D*", re.IGNORECASE)
_FEWEST_TIMES = 4  # that can show their unit
_FEWEST_DAYS = 15  # about each of two hundreds, that can show a difference of digits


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
        search = partial(_label, hashed, self.parsing.text_rules.for_hashing(column, ignore_zeros))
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
    rules = parsing.text_rules
    if not rules.are_saved:
        labelled = inputs_of([*roles.strata, *roles.covariates], roles.derived)
        labelled += roles.where.columns if roles.where else ()
        words = frozenset(declared_levels(table)) & {
            *labelled,
            roles.id,
            roles.cluster,
            roles.frailty,
        }
        every = [*(one.expression for one in roles.derived.values()), *filter(None, [roles.where])]
        leaves = (leaf for expression in every for leaf in expression.leaves)
        rules = TextRules(words, dates=frozenset(e.column for e in leaves if e.operator == "date"))
    parsing = replace(parsing, text_rules=rules)
    # A model's strata are read as in its fit, or they would not find their baselines.
    fixed = set(roles.strata if rules.are_saved else ())
    columns, numeric = parsing.to_scan()
    for is_last in (False, False, True):
        batches = engine.scan(table, columns or table.columns[:1], numeric)
        chunks = batches.map(partial(_parse, parsing))
        adding = partial(profile, checksums=checksums, binned=parsing.binned), f"reading {name}"
        found: Profile | None
        chunks, found = chunks.keep_with_total(*adding) if keep else (chunks, chunks.total(*adding))
        if found is None:
            raise DataError(f"There are no rows in {name}. Check the path, and any filter.")
        findings = found.findings
        dated = frozenset(column for column, is_dated in findings.clocks if is_dated)
        codes = numbers_that_are_codes(table, findings) - fixed - rules.numbers
        compared = compared_as_codes(table, roles.event, parsing.event_value, findings)
        compared = set() if rules.are_saved else compared - rules.compared
        rules = replace(
            rules,
            numbers=rules.numbers | codes,
            compared=rules.compared | compared,
            dates=rules.dates | findings.dates,
        )
        parsing = replace(parsing, dated=dated, text_rules=rules)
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
        if is_last or not (stale or codes or text & (found.as_numbers | rules.words)):
            break
        chunks.release()
    _check_dates(roles, rules.dates, findings)
    findings.refuse_faults()
    assert found is not None
    warn_of_endings(findings, fixed | rules.numbers)
    warn_of_matches(table, rules, parsing.event_value, findings)
    # One job may read a table twice, for different columns.
    engine.expect_same(f"{name}: {roles.columns()}", found.totals())
    return Input(engine, table, parsing, found, chunks, keep)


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


class NoRowPasses(DataError):
    """A fault in a whole table, but not in a subgroup of it."""


def check_filter(source: Input) -> None:
    """A misspelt value would keep or leave out the wrong rows without a word."""
    where, findings = source.parsing.roles.where, source.profile.findings
    named = ((e.column, label) for e in (where.leaves if where else ()) for label in e.labels)
    unseen = [f"{name!r} is never {x!r}" for name, x in named if (name, x) not in findings.matched]
    problem = f"Column {', and '.join(unseen[:3])}, which --where names." * bool(unseen)
    if (
        where
        and not source.profile.n_rows
        and findings.dropped.keys() <= {FILTERED, *where.columns}
    ):
        raise NoRowPasses(
            f"None of the {plural(findings.n_read, 'row')} passes --where. "
            + (problem or "Check its values and units.")
        )
    if unseen:
        warn(f"{problem} Check its spelling.")


def account_for_drops(source: Input, missing: str, name: str) -> None:
    found = source.profile
    dropped = found.findings.dropped.copy()
    n_read = found.findings.n_read - dropped.pop(FILTERED, 0)  # those were asked to go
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
            some=Count(n_read - found.n_rows),
            every=Count(n_read, "row"),
            name=name,
            why=why,
            reasons=counted(dropped),
        )


def require_events(source: Input) -> None:
    if source.profile.n_events:
        return
    column, value = source.parsing.roles.event, source.parsing.event_value
    seen = sorted(source.profile.findings.event_values - {""})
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
    dates = source.parsing.text_rules.dates
    is_typed = has_types(source.table) if roles.are_cases else not clocks <= source.table.text
    is_typed |= bool(source.parsing.dated or clocks & dates) and has_types(source.table)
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
    return parse(batch.origin, batch.cells, parsing)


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


def _check_dates(roles: Roles, dates: Set[str], findings: Findings) -> None:
    """Refuse the digits of dates as times or in a difference, and a date as a length of time."""
    for (name, kind), (count, example) in findings.faults.items():
        if kind == "digits" and count > findings.evidence[name].n / 2:
            raise DataError(
                f"Column {name!r} has dates written as numbers in {count:,} of "
                f"{findings.n_read:,} rows (for example, {example}), and those are not days. For "
                "follow-up, give the last date as the time and the first as --origin. In a "
                f"formula, write as.Date({name})."
            )
    time = roles.derived.get(roles.time or "")
    if time and not (roles.start or time.expression.subtracted):
        for name in sorted(dates & time.expression.quantities):
            raise DataError(
                f"The time {roles.time!r} is a date, since column {name!r} holds dates. Subtract "
                "the date of time 0 from it, as in Surv(pmin(died, left) - entered, event)."
            )


class NoCompetingEvent(DataError):
    """A fault in a whole table, but not in a subgroup of it."""


def check_outcomes(source: Input) -> None:
    """A misspelt or forgotten competing event would count as censoring, and inflate every risk."""
    parsing, findings = source.parsing, source.profile.findings
    column, wanted = parsing.roles.event, object_text(parsing.event_value)
    if wanted is None:
        return
    are_codes = column in parsing.text_rules.compared
    same = partial(same_value, are_codes=are_codes)
    if parsing.competing and same(pa.array(parsing.competing), wanted).any():
        raise DataError(f"{wanted!r} is --event-value, so it cannot be in --competing too.")
    others = sorted(findings.censoring_values)
    if unseen := [value for value in parsing.competing if value not in findings.competing_seen]:
        problem = f"Column {column!r} is never {listed(unseen)}"
        besides = (
            f"Beside the event, it has {listed([*findings.competing_seen, *others]) or 'nothing'}"
        )
        if not findings.competing_seen:
            raise NoCompetingEvent(
                f"{problem} in its {plural(findings.n_read, 'row')}. {besides}. Correct "
                "--competing, or leave it out."
            )
        warn(f"{problem}, which --competing lists. {besides}.")
    if findings.competing_seen and not source.profile.n_competing:
        raise NoCompetingEvent(
            f"Every row of {column!r} with a competing event was dropped, as for a missing value. "
            "Fill in their values, or leave out --competing."
        )
    if not parsing.competing and others and not same(pa.array(others), others[0]).all():
        warn(
            f"Column {column!r} has several values beside {wanted!r}, and all count as censoring: "
            f"{listed(others)}. If one is a competing event, such as death, 1 - survival "
            "overstates the risk. Name it in --competing to get the cumulative incidence."
        )


def check_origin(source: Input) -> None:
    roles, found = source.parsing.roles, source.profile
    if source.parsing.dated:
        return
    if roles.origin:
        raise DataError(
            f"--origin counts dates from {roles.origin!r}, but column {roles.time!r} holds no "
            "dates. Write them as dates, such as 2009-03-17, or leave out --origin."
        )
    if found.event_times is not None and _are_differences_of_digits(found.event_times):
        raise DataError(
            f"Column {roles.time!r} looks like a difference of dates written as numbers, as "
            f"20090401 - 20090331 is 70: none of its {len(found.event_times):,} event times ends "
            "in 31 to 69. Give the last date as the time, and the first as --origin."
        )


def _are_differences_of_digits(times: Floats) -> bool:
    """Those all lie within 30 of a multiple of 100."""
    hundreds, rest = np.divmod(times + 30, 100)
    sizes = np.unique(hundreds, return_counts=True)[1]
    return bool(np.isin(rest, range(61)).all() and (sizes >= _FEWEST_DAYS).sum() > 1)


def check_days(source: Input, exposures: Profile, are_matched_sets: bool) -> None:
    """At time t, a row has the exposures of t days after its index date."""
    roles, found = source.parsing.roles, source.profile
    time = found.last_event
    if found.first_event == time and (time >= 1 if are_matched_sets else time == 1):
        raise DataError(
            f"All {found.n_events:,} events are at time {time:g} in column {roles.time!r}, as in "
            f"matched sets. With --daily, that takes the exposures of day {time:g} after "
            f"{roles.index_date!r}. For that date's own, make every time 0."
        )
    if not source.parsing.dated and (sign := _sign_of_another_unit(source, exposures)):
        raise DataError(
            f"With --daily, time is in days, but column {roles.time!r} runs to "
            f"{found.last_time:g}, and {sign}. Convert it to days, or give dates and --origin."
        )


def _sign_of_another_unit(source: Input, exposures: Profile) -> str | None:
    found, name = source.profile, source.parsing.roles.time or ""
    if (unit := _UNIT.fullmatch(name)) and "day" not in name.lower():
        return f"its name says {unit[1].lower()}"
    ends = [found.first_time, found.first_event, found.last_event, found.last_time]
    times = np.unique(ends) if found.event_times is None else found.event_times
    if len(times) < 2 or np.allclose(times, times.round()):
        return None
    for word, lengths in _DAYS_IN.items():
        if len(times) >= _FEWEST_TIMES and any(_are_days(times * days) for days in lengths):
            return f"its values are whole days written as {word}"
    if found.last_time <= 1:
        return "so everyone would have the first day's exposures"
    if (beyond := exposures.last_index_day - found.last_index_day) > 300 * found.last_time:
        return (
            f"the exposure table runs {beyond:,.0f} days past the last index date, as if those "
            "were years. If they are days, cut that table short"
        )
    return None


def _are_days(values: Floats) -> bool:
    """Whole, and not for a plainer reason, as tenths of a day times 30 are."""
    whole = values.round()
    return bool(np.abs(values - whole).max() < 0.02 and np.gcd.reduce(whole.astype(np.int64)) == 1)
