"""Parse one batch into a compact chunk, before anything is known of the other batches."""

from __future__ import annotations

import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from spark_daccox.arrays import Bools, Floats, Hashes, Ints, narrow, quietly
from spark_daccox.cox.rows import FollowUp
from spark_daccox.data.findings import FEW_VALUES, FILTERED, Findings, TextRules
from spark_daccox.data.hashing import hash_cells, mix
from spark_daccox.data.roles import Roles
from spark_daccox.io import cells
from spark_daccox.io.cells.text import (
    as_mask,
    distinct,
    matches,
    object_text,
    plain_array,
    plain_type,
)
from spark_daccox.io.compact import SPARSE_SHARE, CompactTable
from spark_daccox.terms.columns import Column, ColumnsByName, Ones, TextColumn, Vocabulary
from spark_daccox.terms.expression import Derived, Expression
from spark_daccox.terms.frailty import GROUP
from spark_daccox.terms.model_terms import Terms

ZERO_WEIGHT = "a weight of zero"
LARGEST = 1e100  # squares of sums must stay finite
_PEEK = 64  # cells
_DATE_PEEK = 1000
_WHOLE_IN_FLOAT32 = 2**24


@dataclass(frozen=True)
class Parsing:
    roles: Roles
    event_value: object = None
    styles: Mapping[str, str] = field(default_factory=dict)  # settled spellings, by column
    numbers_only: bool = False  # unlisted text is a fault, not a category
    sign: bool = False
    dated: frozenset[str] | None = None  # the time columns that hold dates, once that is settled
    text_rules: TextRules = TextRules()
    competing: tuple[str, ...] = ()  # the event column's values that mark a competing event
    within: Parsing | None = None  # another model's, whose dropped rows are dropped here too
    binned: tuple[str, ...] = ()  # the covariates that get a histogram

    def to_scan(self) -> tuple[list[str], list[str]]:
        """The columns to read, and those of them that are only numbers."""
        every = [self.roles, *([self.within.roles] if self.within else [])]
        others = {name for roles in every for name in {*roles.columns()} - {*roles.numeric()}}
        columns = list(dict.fromkeys(name for roles in every for name in roles.columns()))
        return columns, [name for name in columns if name not in others]


@dataclass(frozen=True, eq=False)
class Chunk:
    """The usable rows of a batch."""

    origin: tuple[int, int]
    kept: Ints | None  # their places in the batch; None if that is all of them
    follow: FollowUp
    columns: dict[str, Column]
    codes: TextColumn | None
    strata: TextColumn | None
    subset: TextColumn | None
    daily_key: Hashes | None
    index_day: Floats | None
    findings: Findings
    digest: int = 0

    def __len__(self) -> int:
        return len(self.follow)

    def term_columns(self, terms: Terms) -> dict[str, Column]:
        """The covariates, and the lists of codes under their column's name."""
        lists = [name for name, known in terms.vocabularies.items() if not known.is_factor]
        return self.columns | ({} if self.codes is None else dict.fromkeys(lists, self.codes))

    def arrays(self) -> Iterator[np.ndarray]:
        parts = [*vars(self.follow).values(), *self.columns.values(), self.codes, self.subset]
        for part in (*parts, self.daily_key, self.index_day):
            for array in vars(part).values() if isinstance(part, (Ones, TextColumn)) else [part]:
                if isinstance(array, np.ndarray):
                    yield array

    @property
    def new_bytes(self) -> int:
        return sum(array.nbytes for array in self.arrays())

    def only(self, keep: Bools) -> Chunk:
        """The rows that `keep` marks. The findings stay those of the whole batch."""
        kept, place = np.flatnonzero(keep), np.cumsum(keep, dtype=np.int32) - 1
        # The system allocates one large array several times faster than many small ones.
        types = [column.dtype for column in self.columns.values() if isinstance(column, np.ndarray)]
        free = list(np.empty((types.count(np.dtype(np.float64)), len(kept))))

        def cut(column: Any) -> Any:
            if column is None:
                return None
            if isinstance(column, np.ndarray):
                out = free.pop(0) if free and column.dtype == np.float64 else None
                return column.take(kept, mode="clip", out=out)  # any other mode goes by a buffer
            if column.rows is None:
                return replace(column, codes=column.codes[kept])
            stays = keep[column.rows]
            rows = place[column.rows[stays]]
            if isinstance(column, Ones):
                return Ones(rows)
            return TextColumn(column.dictionary, column.codes[stays], rows)

        others = ("codes", "strata", "subset", "daily_key", "index_day")
        return replace(
            self,
            kept=kept if self.kept is None else self.kept[kept],
            follow=self.follow.take(kept),
            columns=ColumnsByName({name: cut(column) for name, column in self.columns.items()}),
            **{name: cut(getattr(self, name)) for name in others},
        )


@quietly
def parse(origin: tuple[int, int], table: pa.Table | CompactTable, parsing: Parsing) -> Chunk:
    if parsing.roles.where:
        return _parse_some(origin, table, parsing, parsing.roles.where)
    roles, read = parsing.roles, _Reader(table, parsing)
    start, stop = read.interval()
    stratum, strata = read.strata() if roles.strata else (None, None)
    event, competing = (
        read.events(roles.event) if roles.event else (np.full(len(table), roles.are_cases), None)
    )
    follow = FollowUp(
        stop=stop,
        event=event,
        competing=competing,
        start=start,
        weight=read.amounts(roles.weights) if roles.weights else None,
        offset=read.amounts(roles.offset) if roles.offset else None,
        stratum=stratum,
        subject=read.hashes(roles.id) if roles.id else None,
        cluster=read.hashes(roles.cluster) if roles.cluster else None,
        censoring=read.joint_hashes(roles.censoring_by) if roles.censoring_by else None,
    )
    read.findings.checksum = float(np.nansum(stop * (1 + np.pi * event)))
    if roles.weights and follow.weight is not None:
        read.fault(roles.weights, "negative", follow.weight < 0)
        read.drop(ZERO_WEIGHT, np.flatnonzero(follow.weight == 0))
    chunk = Chunk(
        origin=origin,
        kept=None,
        follow=follow,
        columns=ColumnsByName({name: read.covariate(name) for name in roles.covariates}),
        codes=_code_lists(read.columns[roles.codes]) if roles.codes else None,
        strata=strata,
        subset=read.labels(roles.subset_column) if roles.subset_column else None,
        daily_key=read.hashes(roles.daily_key, True) if roles.daily_key else None,
        index_day=read.dates(roles.index_date) if roles.index_date else None,
        findings=read.findings,
    )
    if roles.frailty:
        chunk.columns[GROUP] = read.labels(roles.frailty)
    if parsing.within and (other := parse(origin, table, parsing.within)).kept is not None:
        read.dropped |= np.bincount(other.kept, minlength=len(table)) == 0
        read.findings.dropped |= other.findings.dropped
    if read.dropped.any():
        chunk = chunk.only(~read.dropped)
    if parsing.sign:
        digest = 0
        for array in chunk.arrays():
            digest = zlib.crc32(np.ascontiguousarray(array).data, digest)
        chunk = replace(chunk, digest=digest)
    return chunk


def _parse_some(
    origin: tuple[int, int], table: pa.Table | CompactTable, parsing: Parsing, where: Expression
) -> Chunk:
    """The rows that pass the filter. The others are not read, so their faults do no harm."""
    roles = parsing.roles
    read = _Reader(table, replace(parsing, roles=Roles(may_be_dates=roles.may_be_dates)))
    passes, own = read.passes(where), read.findings
    rest = replace(parsing, roles=replace(roles, where=None))
    chunk, rows = parse(origin, table.filter(passes), rest), np.flatnonzero(passes)
    found = chunk.findings
    for name, evidence in list(own.evidence.items()):  # a column that both read counts once
        if name in found.evidence:
            del (found if found.evidence[name].kind == evidence.kind else own).evidence[name]
    found = replace(own + found, n_read=len(table))
    return replace(chunk, kept=rows if chunk.kept is None else rows[chunk.kept], findings=found)


class _Columns(dict[str, pa.ChunkedArray]):
    """Each is taken from the table when it is first asked for."""

    def __init__(self, table: pa.Table | CompactTable) -> None:
        self.table = table

    def __missing__(self, name: str) -> pa.ChunkedArray:
        return self.setdefault(name, self.table[name])


class _Reader:
    """Reads columns, noting what is missing and what is wrong. It is a formula's `Inputs`."""

    def __init__(self, table: pa.Table | CompactTable, parsing: Parsing) -> None:
        self.columns = _Columns(table)
        self.parsing, self.findings = parsing, Findings(n_read=len(table))
        self.dropped = np.zeros(len(table), bool)
        self.gaps: dict[str, Ints] = {}  # the rows dropped for each reason
        self.missing: dict[str, Bools] = {}  # in each input of the column being derived
        self.text_rules, self.derived = parsing.text_rules, parsing.roles.derived
        for name in parsing.roles.names() if self.derived else ():
            if name in self.derived and not self.derived[name].copies:
                self.columns[name] = self._derive(name, self.derived[name])

    def _derive(self, name: str, derived: Derived) -> pa.Array:
        """The column as if it had been read. Each row without a value is dropped for its cause."""
        expression, self.missing = derived.expression, {}
        if expression.operator == "interaction":
            parts = (self._evaluate(e, e.labels).cast(pa.string()) for e in expression.operands)
            column = pc.binary_join_element_wise(*parts, expression.labels[0])
        else:
            column = self._evaluate(expression, derived.levels)
        gaps = as_mask(column.is_null(nan_is_null=True))
        undefined = ~np.any([*self.missing.values()], axis=0)
        for cause, rows in (self.missing | {f"{name} undefined": undefined}).items():
            self.drop(cause, np.flatnonzero(gaps & rows))
        for operand in expression.subtracted:
            self.fault(operand, "digits", _are_digits_of_dates(self.numbers(operand)))
        return column

    def passes(self, where: Expression) -> Bools:
        """As in R, a row of which that is unknown does not. It counts as one with a gap."""
        values = self._derive(FILTERED, Derived(where)).to_numpy()
        if where.column:
            self.fault(where.column, "condition", (values != 0) & (values != 1) & ~self.dropped)
        if count := np.count_nonzero(values == 0):
            self.findings.dropped[FILTERED] = int(count)
        for leaf in (leaf for leaf in where.leaves if leaf.labels):
            places = np.unique(self.places(leaf.column, leaf.labels))
            self.findings.matched |= {
                (leaf.column, leaf.labels[int(i)]) for i in places[places >= 0]
            }
        return (values != 0) & ~self.dropped

    def _evaluate(self, expression: Expression, levels: tuple[str, ...]) -> pa.Array:
        values = expression.values(self)
        if expression.operator == "place" and not levels:
            return self._text(expression.column)
        if not levels:
            return pa.array(np.where(np.abs(values) <= LARGEST, values, np.nan))
        places = pa.array(np.nan_to_num(values).astype(np.int32), mask=~(values >= 0))
        return pa.DictionaryArray.from_arrays(places, pa.array(levels, pa.string()))

    def numbers(self, column: str) -> Floats:
        values, evidence = self._parsed(column)
        if evidence.n_bad:
            values = self._as_flags(column, values)
            if self.findings.evidence[column].n_bad:
                self.findings.faults[column, "operand"] = (evidence.n_bad, repr(evidence.example))
        self.fault(column, "infinite", np.abs(values) > LARGEST)
        self.missing[column] = np.isnan(values)
        return values

    def places(self, column: str, labels: tuple[str, ...]) -> Floats:
        found = self._encoded(column)
        places = np.full(len(found.dictionary), -1)
        if labels:
            places = Vocabulary(labels).places(found.dictionary.to_pylist())
            at = np.flatnonzero(places >= 0)
            places[at[self._other_codes(column, found, at, [labels[i] for i in places[at]])]] = -1
        values = np.where(as_mask(pc.equal(found.dictionary, "")), np.nan, places)[found.codes]
        self.missing[column] = np.isnan(values)
        return values

    def earlier(self, window: Expression) -> Floats:
        raise AssertionError("Only the exposure table has earlier days.")

    def _same_value(self, name: str, found: TextColumn, wanted: str) -> Bools:
        at = np.flatnonzero(same := same_value(found.dictionary, wanted))
        same[at[self._other_codes(name, found, at, [wanted.strip()] * len(at))]] = False
        return same

    def _other_codes(self, name: str, found: TextColumn, at: Ints, wanted: list[str]) -> Bools:
        """Which of the labels that seem to be those wanted are other codes.

        No batch can tell if a column holds codes, so this notes what will settle that.
        """
        if not pa.types.is_string(plain_type(self.columns[name].type)):
            return np.zeros(len(at), bool)
        self.findings.compared.add((name, bool(matches(found.dictionary, r"\pL.*").any())))
        words, others = found.dictionary.take(at).to_pylist(), np.zeros(len(at), bool)
        for i in np.flatnonzero(_are_numbers(words) & _are_numbers(wanted)):
            self.findings.spellings.add((name, wanted[i], words[i]))
            others[i] = name in self.text_rules.compared and words[i] != wanted[i]
        return others

    def _as_flags(self, name: str, otherwise: Floats) -> Floats:
        """A boolean column may have been saved as text."""
        flags, evidence = cells.parse_flags(self.columns[name])
        if evidence.n_bad:
            return otherwise
        self.findings.evidence[name] = cells.Evidence(evidence.n)
        return flags

    def drop(self, reason: str, rows: Ints) -> None:
        if reason in self.derived:  # its gaps were counted as it was made
            rows = rows[~self.dropped[rows]]
        if len(rows):
            self.dropped[rows] = True
            self.gaps[reason] = np.union1d(self.gaps.get(reason, rows), rows)
            self.findings.dropped[reason] = len(self.gaps[reason])

    def fault(self, name: str, kind: str, bad: Bools, other: str | None = None) -> None:
        if bad.any():
            at = int(bad.argmax())
            shown = self._cell(name, at)
            shown = f"{name} {shown} and {other} {self._cell(other, at)}" if other else shown
            self.findings.faults[name, kind] = (int(bad.sum()), shown)

    def _cell(self, name: str, at: int) -> str:
        return str(cells.clean_text(self.columns[name].slice(at, 1))[0].as_py())

    def _checked(self, name: str, values: Floats) -> Floats:
        if not float(np.dot(values, values)) < LARGEST**2:  # one quick pass finds NaN too
            self.drop(name, np.flatnonzero(np.isnan(values)))
            self.fault(name, "infinite", np.abs(values, dtype=np.float64) > LARGEST)
        return values

    def _parsed(self, name: str) -> tuple[Floats, cells.Evidence]:
        parse = cells.parse_dates if name in self.text_rules.dates else cells.parse_numbers
        values, evidence = parse(self.columns[name], self.parsing.styles.get(name))
        is_unsettled = evidence.n_bad and evidence.kind != "date"
        if is_unsettled and name in self.parsing.roles.may_be_dates and self._holds_dates(name):
            self.findings.dates.add(name)
        self.findings.evidence[name] = evidence
        return values, evidence

    def amounts(self, name: str) -> Floats:
        return self._checked(name, self._parsed(name)[0])

    def dates(self, name: str) -> Floats:
        days, evidence = cells.parse_dates(self.columns[name], self.parsing.styles.get(name))
        self.findings.evidence[name] = evidence
        return self._checked(name, days)

    def interval(self) -> tuple[Floats | None, Floats]:
        """Each row's start, if it has one, and its end."""
        roles = self.parsing.roles
        start = self._times(roles.start) if roles.start else None
        if not roles.time:
            return start, np.zeros(len(self.dropped))
        stop = self._times(roles.time)
        if start is None or roles.daily_key:  # follow-up, or the exposures' days, begin at 0
            if roles.origin and (roles.time, True) in self.findings.clocks:
                self.fault(roles.time, "early", stop < 0, roles.origin)
            else:
                self.fault(roles.time, "negative", stop < 0)
        if start is not None and roles.start:
            types = [self.columns[name].type for name in (roles.start, roles.time)]
            if types.count(pa.float32()) == 1:
                start, stop = _in_single_precision(start, stop)
            self.fault(roles.start, "empty", stop - start <= 1e-12 * np.abs(stop), roles.time)
        return start, stop

    def _times(self, name: str) -> Floats:
        """Dates are counted in days from the origin, or without one from 1970."""
        roles, dated = self.parsing.roles, self.parsing.dated
        is_dated = self._holds_dates(name) if dated is None else name in dated
        self.findings.clocks.add((name, is_dated))
        if not is_dated:
            times = self.amounts(name)
            self.fault(name, "digits", _are_digits_of_dates(times))
            return times
        if not roles.origin:
            return self.dates(name)
        origin = self.dates(roles.origin)
        if roles.index_date and roles.index_date != roles.origin:
            differs = np.abs(self.dates(roles.index_date) - origin) > 0
            self.fault(roles.index_date, "other origin", differs, roles.origin)
        return self.dates(name) - origin

    def _holds_dates(self, name: str) -> bool:
        """20090317 is a number too, and is taken for a date only if there is an origin."""
        column = self.columns[name]
        sample = column[:_DATE_PEEK]
        if not cells.parse_numbers(sample)[1].n:
            sample = column
        if not self.parsing.roles.origin and not cells.parse_numbers(sample)[1].n_bad:
            return False
        evidence = cells.parse_dates(sample)[1]
        return evidence.n_bad < evidence.n / 2

    def hashes(self, name: str, ignore_zeros: bool = False) -> Hashes:
        found = hash_cells(self.columns[name], *self.text_rules.for_hashing(name, ignore_zeros))
        self.drop(name, np.flatnonzero(found.missing))
        if not ignore_zeros:
            self.findings.endings |= {(name, ending) for ending in found.endings}
        return found.hashes

    def _text(self, name: str, rows: Ints | None = None) -> pa.Array:
        column = self.columns[name] if rows is None else self.columns[name].take(rows)
        return cells.clean_text(column, name in self.text_rules.words)

    def _encoded(self, name: str) -> TextColumn:
        """A missing cell is the empty label. Only the distinct cells are cleaned."""
        words, places = distinct(plain_array(self.columns[name]), name in self.text_rules.words)
        found = words.fill_null("").dictionary_encode()
        return TextColumn(found.dictionary, narrow(found.indices.to_numpy()).take(places))

    def labels(self, name: str) -> TextColumn:
        found = self._encoded(name)
        if (empty := found.dictionary.index("").as_py()) >= 0:
            self.drop(name, np.flatnonzero(found.codes == empty))
        return found

    def joint_hashes(self, names: tuple[str, ...]) -> Hashes:
        combined = self.hashes(names[0])
        for name in names[1:]:
            combined = mix(combined) ^ self.hashes(name)
        return combined

    def strata(self) -> tuple[Hashes, TextColumn]:
        names = self.parsing.roles.strata
        combined = self.joint_hashes(names)
        codes = pd.factorize(combined)[0]  # in order of appearance
        first = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
        texts = [self._text(name, first).fill_null("") for name in names]
        return combined, TextColumn(pc.binary_join_element_wise(*texts, ", "), narrow(codes))

    def events(self, name: str) -> tuple[Bools, Bools | None]:
        """The rows that end in the event, and those that end in a competing one."""
        wanted = object_text(self.parsing.event_value)
        if wanted is None:
            flags, evidence = cells.parse_flags(self.columns[name])
            if evidence.n_bad:
                self.findings.faults[name, "event"] = (evidence.n_bad, str(evidence.example))
            return self._checked(name, flags) == 1, None
        found = self.labels(name)
        is_event = self._same_value(name, found, wanted)
        competes = np.zeros(len(is_event), bool)
        for value in self.parsing.competing:
            if (same := self._same_value(name, found, value) & ~is_event).any():
                competes |= same
                self.findings.competing_seen.add(value)
        others = found.dictionary.filter(pa.array(~(is_event | competes)))
        self.findings.censoring_values = set(filter(None, others[:FEW_VALUES].to_pylist()))
        self.findings.event_values.update(found.dictionary[:FEW_VALUES].to_pylist())
        return is_event[found.codes], competes[found.codes] if self.parsing.competing else None

    def covariate(self, name: str) -> Column:
        if name in self.derived and (copied := self.derived[name].copies):
            return self.labels(copied)
        if name in self.parsing.roles.categorical:
            return self.labels(name)
        if name in self.text_rules.dates:
            return self.amounts(name)
        table = self.columns.table
        if isinstance(table, CompactTable) and name in table.types and name not in self.derived:
            if pa.types.is_string(table.types[name]):
                self.findings.evidence[name] = cells.Evidence(len(table), kind="number")
            return Ones(table.ones(name)) if name in table.sparse else table.flags(name)
        column = self.columns[name]
        if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
            return self._compact(name, plain_array(column).to_numpy(zero_copy_only=False))
        if pa.types.is_boolean(column.type) and not column.null_count:
            flags = plain_array(column).to_numpy(zero_copy_only=False)
            return self._compact(name, flags.view(np.uint8))
        values, evidence = self._parsed(name)
        if evidence.n_bad and self.parsing.numbers_only:
            values = self._as_flags(name, values)
        if pa.types.is_string(column.type) and not self.parsing.numbers_only:
            if evidence.n_bad:
                return self.labels(name)
            self.fault(name, "zeros", matches(plain_array(column.slice(0, 1000)), r"0\d+"))
        return self._compact(name, values)

    def _compact(self, name: str, values: np.ndarray) -> Column:
        """A sparse 0/1 column becomes its rows. Any other is not copied."""
        if np.count_nonzero(values[:_PEEK]) < _PEEK:
            is_set = values.view(bool) if values.itemsize == 1 else values != 0
            if np.count_nonzero(is_set) <= SPARSE_SHARE * len(values):
                rows = is_set.nonzero()[0]
                others = rows[values[rows] != 1]
                if not len(others) or np.isnan(values[others]).all():
                    self.drop(name, others)
                    return Ones(rows.astype(np.min_scalar_type(len(values))))
        return self._checked(name, values) if values.dtype.kind == "f" else values


def same_value(words: pa.Array, wanted: str, are_codes: bool = False) -> Bools:
    """Which words mean what is wanted: the same but for case, or the same number or flag.

    Among codes, two spellings of a number differ.
    """
    words = pa.concat_arrays([words, pa.array([wanted.strip()])])
    numbers, flags = cells.parse_numbers(words)[0], cells.parse_flags(words)[0]
    lower = pc.utf8_lower(words)
    alike = np.where(numbers == numbers[-1], not are_codes, flags == flags[-1])
    return (as_mask(pc.equal(lower, lower[-1])) | alike)[:-1]


def _are_numbers(words: list[str]) -> Bools:
    return ~np.isnan(cells.parse_numbers(pa.array(words, pa.string()))[0])


def _in_single_precision(start: Floats, stop: Floats) -> tuple[Floats, Floats]:
    """Round both ends as one was rounded, so that an interval starts where the last one ended."""
    low, high = start.astype(np.float32), stop.astype(np.float32)
    fits = (low < high) & (np.abs(stop) < _WHOLE_IN_FLOAT32)
    return np.where(fits, low, start), np.where(fits, high, stop)


def _code_lists(column: pa.ChunkedArray) -> TextColumn:
    rows, text = cells.split_codes(column)
    found = text.dictionary_encode()
    width = max(len(found.dictionary), 1)
    pairs = np.sort(rows * width + found.indices.to_numpy())
    rows, codes = np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], width)  # a code counts once
    return TextColumn(found.dictionary, narrow(codes), rows.astype(np.int32))


def _are_digits_of_dates(values: Floats) -> Bools:
    """Such as 20090317."""
    found = (values > 1e7) & (values < 1e8)
    if found.any():
        found[found] = ~np.isnan(cells.parse_dates(pa.array(values[found]))[0])
    return found
