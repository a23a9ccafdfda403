"""From the study's tables to its cohort and attrition table."""

from __future__ import annotations

import datetime
import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import chain
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_daccox.claims import attrition, layouts, notes, records
from spark_daccox.claims import beneficiaries as people_rows
from spark_daccox.claims import rules as steps
from spark_daccox.claims.codes import Codebook, read_phecode_map
from spark_daccox.claims.fields import (
    MISSING,
    Audit,
    Clean,
    audit_batch,
    clean_batch,
    five_digits,
)
from spark_daccox.claims.layouts import ColumnMapping, FieldColumns, Layout
from spark_daccox.claims.options import COLUMNS, Rules
from spark_daccox.engines import frames
from spark_daccox.engines.base import Engine, Table, is_path, source_table
from spark_daccox.errors import DataError, InputChanged
from spark_daccox.io.cells import clean_text, parse_numbers
from spark_daccox.io.readers import ReadOptions, Source, given_layouts
from spark_daccox.io.readers.source import split_by_columns
from spark_daccox.report.small_counts import NOTE, hide_in_text
from spark_daccox.support.session import attempt, is_spark_frame, uncache
from spark_daccox.support.settings import flag

ROWS_PER_PARTITION = 500_000
OneTable: TypeAlias = "str | os.PathLike[str] | DataFrame | pd.DataFrame | pa.Table"
Tables: TypeAlias = "OneTable | Sequence[OneTable]"


@dataclass(frozen=True)
class Extract:
    """Rows that have the same columns, and which of those holds each field."""

    table: Table
    layout: Layout
    columns: FieldColumns
    where: str  # " in PATH", or nothing for a table in memory

    def collect(self, engine: Engine) -> pa.Table | None:
        return frames.collect(engine, self.table, f"reading the {self.layout.what}")


@dataclass(frozen=True, eq=False)
class CleanRows:
    frame: DataFrame
    audit: Audit
    frame_sizes: list[tuple[DataFrame, int]]  # each input DataFrame, and the rows audited in it

    def check_unchanged(self) -> None:
        """Count the input DataFrames' rows again. A file's reader sees a change by itself."""
        if any(frame.count() != n_rows for frame, n_rows in self.frame_sizes):
            raise InputChanged()


@dataclass(frozen=True, eq=False)
class Cohort:
    patients: DataFrame
    size: int
    attrition: pd.DataFrame  # like the notes, with small counts hidden if that was asked for
    notes: notes.Notes
    release: Callable[[], None]  # frees the cache behind `patients`


def build(
    engine: Engine,
    claims: Tables,
    beneficiaries: Tables,
    areas: Tables | None,
    phecode_map: Tables | None,
    rules: Rules,
) -> Cohort:
    """Open the tables, check and clean their rows, and apply the rules."""
    said = notes.Notes()
    how = ReadOptions(rules.encoding, rules.format, given_layouts(rules.layout))
    raw_claims = _open_claims(engine, claims, how, rules, said)
    raw_people = _open_beneficiaries(engine, beneficiaries, how, rules, said)
    _refuse_encounters(raw_claims, raw_people, rules)
    has_zip = any("zip" in extract.columns for extract in raw_claims + raw_people)
    codebook = _codebook(engine, phecode_map, rules, said)
    area_rows = None if areas is None else _areas(engine, areas, has_zip, rules, said)

    claim_rows = _clean_claims(engine, raw_claims, codebook, rules, said)
    people = _clean_extracts(
        engine, raw_people, people_rows.clean_beneficiaries, people_rows.SCHEMA, rules.date_order
    )
    notes.on_beneficiaries(said, people.audit, claim_rows.audit, rules.study_end)

    with ExitStack() as caches:
        with frames.step(engine, "merging stays and applying the rules"):
            if undated := people.audit.by_year["age", MISSING]:
                steps.check_undated_ages(people.frame, undated, said)
            everyone, reasons = _apply_rules(claim_rows, people, rules)
            everyone = everyone if has_zip else everyone.drop("zip")
            with suppress(PySparkException):  # serverless Spark has no cache
                caches.callback(attempt, uncache, everyone.persist())
            year, month = divmod(min(claim_rows.audit.months), 12)
            begin = datetime.date(1970 + year, 1 + month, 1), people_rows.first_year(people.audit)
            table = steps.count_removed(everyone, reasons, rules, *begin, said)
            if n_adding := people.audit.counts["adding"]:
                steps.note_rows_without_main(people.frame, n_adding, said)
        claim_rows.check_unchanged()
        people.check_unchanged()

        size = int(table["remaining"].iloc[-1])
        patients = everyone.where(F.col("excluded").isNull()).drop(*steps.FOR_COUNTING)
        patients = _with_added_columns(patients, size, claim_rows, area_rows, rules, said)
        if rules.hide_small_counts:
            facts, warnings = ([*map(hide_in_text, n)] for n in (said.facts, said.warnings))
            said = notes.Notes([*facts, NOTE], warnings)
            table = attrition.hidden(table)
        return Cohort(patients, size, table, said, caches.pop_all().close)


def _open_claims(
    engine: Engine, claims: Tables, how: ReadOptions, rules: Rules, said: notes.Notes
) -> list[Extract]:
    expect, opened = records.typed_names(rules), []
    for extract in _open_extracts(engine, claims, layouts.CLAIMS, rules.claim_columns, how, expect):
        columns = extract.columns | records.named_columns(
            rules, extract.table.columns, extract.columns
        )
        if rules.index_position == "principal":
            if "principal" not in columns:
                columns["principal"] = _first_diagnosis(extract, rules, said)
        elif "diagnoses" in rules.claim_columns and "principal" not in rules.claim_columns:
            columns.pop("principal", None)  # the user has named every column that counts
        opened.append(replace(extract, columns=columns))
    coded = {
        c for one in opened for f in ("diagnoses", "principal") for c in one.columns.get(f, ())
    }
    for table in _each_table(claims):
        if isinstance(table, pd.DataFrame):
            records.refuse_number_objects(table, coded)
    return opened


def _first_diagnosis(extract: Extract, rules: Rules, said: notes.Notes) -> list[str]:
    """In the user's own layout. In one of CMS's, the first column would have been recognized."""
    first = extract.columns["diagnoses"][0]
    if "diagnoses" not in rules.claim_columns and first.casefold() != "diagnoses":
        raise DataError(
            f"No column of the claims{extract.where} is recognized as the principal diagnosis. "
            "Name it with --claim-columns principal=COLUMN."
        )
    said.state("The principal diagnosis is the first in column {name}.", name=repr(first))
    return [first]


def _open_beneficiaries(
    engine: Engine, given: Tables, how: ReadOptions, rules: Rules, said: notes.Notes
) -> list[Extract]:
    """A delivery may hold segments, such as that of chronic conditions, with nothing of use."""
    useful = []
    for one in _open_extracts(engine, given, layouts.BENEFICIARIES, rules.beneficiary_columns, how):
        if one.columns.keys() - {"id", "year"}:
            useful.append(one)
        else:
            said.warn(
                "The beneficiaries{where} have no column that the cohort uses, and were left out. "
                "If they should have, name it with --beneficiary-columns.",
                where=one.where or " in one table",
            )
    return useful


def _refuse_encounters(claims: list[Extract], people: list[Extract], rules: Rules) -> None:
    """Unless the user has mapped them, and there is no rule to remove the plans' members."""
    if "discharged" in rules.claim_columns and not any("hmo" in one.columns for one in people):
        return
    for extract in claims:
        for name in extract.table.columns:
            if name.strip().upper() in layouts.ENCOUNTER_COLUMNS:
                raise DataError(
                    f"The claims{extract.where} are Medicare Advantage encounter records, by their "
                    f"column {name!r}. The cohort follows fee-for-service patients, and its rules "
                    "do not fit these: they include chart reviews, and every patient is in a plan. "
                    "Give MedPAR or the inpatient claims, or prepare the records as "
                    "docs/claims-files.md says under Medicare Advantage."
                )


def _codebook(
    engine: Engine, phecode_map: Tables | None, rules: Rules, said: notes.Notes
) -> Codebook:
    if phecode_map is None or (isinstance(phecode_map, (list, tuple)) and not phecode_map):
        return Codebook.of(rules, None)
    maps = _open_extracts(engine, phecode_map, layouts.PHECODE_MAP, {}, ReadOptions(rules.encoding))
    files = [(rows, one.columns) for one in maps if (rows := one.collect(engine)) is not None]
    return Codebook.of(rules, read_phecode_map(files, said.warn))


def _clean_claims(
    engine: Engine, extracts: list[Extract], codebook: Codebook, rules: Rules, said: notes.Notes
) -> CleanRows:
    clean = partial(records.clean_claims, codebook=codebook, rules=rules)
    claims = _clean_extracts(engine, extracts, clean, records.schema(rules), rules.date_order)
    records.refuse_numbers(claims.audit)
    notes.on_claims(said, claims.audit, rules)
    notes.on_diagnoses(said, claims.audit.codes, codebook, exact=not rules.hide_small_counts)
    return claims


def _apply_rules(claims: CleanRows, people: CleanRows, rules: Rules) -> tuple[DataFrame, list[str]]:
    """A row for each beneficiary with a claim, and the reasons that its `excluded` numbers."""
    counts, of_claims = people.audit.counts, claims.audit.counts
    enrolment = counts["enrolment"] > 0
    # Every step groups or joins by id, so each table is shuffled once.
    n = 2 + (of_claims["kept"] + counts["kept"]) // ROWS_PER_PARTITION
    stays = claims.frame.repartition(n, "id")
    if of_claims["moves"] and of_claims["may not be acute"]:
        stays = steps.drop_moves(stays)
    else:
        stays = stays.withColumn("moves", F.lit(0))
    years = people.frame.repartition(n, "id")
    patients = steps.find_index(steps.merge_stays(stays, rules), rules)
    years = steps.join_files(years) if people_rows.needs_joining(people.audit) else years
    patients = steps.add_records(patients, years)
    # These coalesce nothing. They keep Spark from compiling the steps into one method, which
    # would be too long for the JVM to optimize, and several times slower.
    patients = steps.add_traits(patients.coalesce(n)).coalesce(n)
    patients = steps.add_gaps(patients, rules).coalesce(n) if enrolment else patients
    everyone = steps.describe(patients, rules, enrolment)
    has_dual = any(counts[source] for source in people_rows.DUAL_SOURCES)
    return everyone if has_dual else everyone.drop("dual"), list(steps.exclusions(rules, enrolment))


def _with_added_columns(
    patients: DataFrame,
    size: int,
    claims: CleanRows,
    areas: pa.Table | None,
    rules: Rules,
    said: notes.Notes,
) -> DataFrame:
    """Give the kept columns their types and names, and join the area variables."""
    kept = dict(zip(records.kept_fields(rules), rules.keep, strict=True))
    for field in kept:
        kind = records.kept_type(field, claims.audit)
        patients = patients.withColumn(field, F.col(field).cast(kind))
    names = [kept.get(name, name) for name in patients.columns]
    if areas is None:
        return patients.toDF(*names)
    keys = [name for name in areas.column_names if name in COLUMNS]
    variables = areas.column_names[len(keys) :]
    # Variables go by position until the end, since Spark parses the dots in a name.
    places = [f"area{place}" for place in range(len(variables))]
    small = F.broadcast(
        frames.small_frame(patients.sparkSession, areas.rename_columns(keys + places))
    )
    if unmatched := patients.join(small, keys, "left_anti").count():
        said.warn(
            "{n} of {size} patients have no row in the area table. Their area variables are "
            "empty, and a fit that uses them drops them.",
            n=unmatched,
            size=size,
        )
    joined = patients.join(small, keys, "left").select(*patients.columns, *places)
    return joined.toDF(*names, *variables)


def _each_table(given: Tables) -> Sequence[object]:
    return given if isinstance(given, (list, tuple)) else [given]


def _open_extracts(
    engine: Engine,
    given: Tables,
    layout: Layout,
    mapping: ColumnMapping,
    options: ReadOptions,
    expect: Sequence[str] = (),
) -> list[Extract]:
    """Yearly files differ in their columns, so even one path may give several extracts."""
    opened: list[tuple[Table, str]] = []
    typed = [name for name in mapping.values() if isinstance(name, str) and "*" not in name]
    for one in _each_table(given):
        if not (is_path(one) or is_spark_frame(one) or isinstance(one, (pd.DataFrame, pa.Table))):
            raise DataError(
                f"Give the {layout.what} as a path, a DataFrame or an Arrow table, "
                f"not as {type(one).__name__}."
            )
        table = engine.open(one, options, [*typed, *expect])
        groups = split_by_columns(table.handle) if isinstance(table.handle, Source) else []
        opened += [(source_table(rows), f" in {path}") for path, rows in groups] or [(table, "")]
    if not opened:
        raise DataError(f"No path is given for the {layout.what}. Give at least one.")
    found = layout.recognize([(table.columns, where) for table, where in opened], mapping)
    return [
        Extract(table, layout, columns, where)
        for (table, where), columns in zip(opened, found, strict=True)
    ]


def _clean_extracts(
    engine: Engine,
    extracts: Sequence[Extract],
    clean: Clean,
    schema: pa.Schema,
    date_order: str | None,
) -> CleanRows:
    """A first pass audits every cell, because how to read a date depends on its whole column."""
    parts, total, sizes = [], Audit(), []
    for extract in extracts:
        names = list(dict.fromkeys(chain(*extract.columns.values())))
        batches = engine.scan(extract.table, names)
        of_batch = partial(audit_batch, clean, extract.columns)
        step = f"checking the {extract.layout.what}"
        audit = batches.total(partial(of_batch, {}), step) or Audit()
        _refuse_unreadable(extract.layout, audit)
        styles = {name: seen.settle(name, date_order) for name, seen in audit.dates.items()}
        if any(seen.stale(styles[name]) for name, seen in audit.dates.items()):
            audit = batches.total(partial(of_batch, styles), step) or Audit()
        total += audit
        rows = batches.map(partial(clean_batch, clean, extract.columns, styles))
        parts.append(frames.to_frame(rows, schema))
        if is_spark_frame(extract.table.handle):
            sizes.append((extract.table.handle, audit.counts["rows"]))
    return CleanRows(reduce(lambda a, b: a.union(b), parts), total, sizes)


def _refuse_unreadable(layout: Layout, audit: Audit) -> None:
    if not audit.unreadable:
        return
    (field, column), count = min(audit.unreadable.items())
    raise DataError(
        f"Column {column!r} of the {layout.what} has an unknown code in {count:,} of "
        f"{audit.counts['rows']:,} rows (for example, {audit.examples[column]!r}). As {field} it "
        f"must hold {layout.fields[field].holds}. Recode it, or name another with "
        f"{flag(layout.option or '')}."
    )


def _areas(
    engine: Engine, areas: Tables, has_zip: bool, rules: Rules, said: notes.Notes
) -> pa.Table:
    """The area variables, after the columns zip and perhaps year."""
    if not has_zip:
        raise DataError(
            "--areas is joined by ZIP code, and neither the beneficiaries nor the claims have "
            "one. Name its column with --beneficiary-columns zip=COLUMN, or leave --areas out."
        )
    how = ReadOptions(rules.encoding)
    extract, *others = _open_extracts(engine, areas, layouts.AREAS, rules.area_columns, how)
    if others:
        raise DataError("--areas must be one table, with the same columns throughout.")
    if (raw := extract.collect(engine)) is None:
        raise DataError("The area table has no rows. Check --areas.")
    key_columns = {field: columns[0] for field, columns in extract.columns.items()}
    variables = [name for name in raw.column_names if name not in key_columns.values()]
    for name in variables:
        if name.casefold() in map(str.casefold, (*COLUMNS, *rules.keep)):
            raise DataError(
                f"Column {name!r} of the area table has the name of one of the cohort's own "
                "columns. Rename it."
            )
    keys = _keys(raw, key_columns)
    keyed = keys.notna().all(axis=1).to_numpy()
    if not keyed.all():
        said.warn(
            f"{(~keyed).sum():,} rows of the area table have no {' or '.join(keys)}, "
            "and were set aside."
        )
    hint = rules.decimal or extract.table.decimal
    columns = {key: pa.array(keys[key], from_pandas=True) for key in keys}
    columns |= {name: _variable(raw[name], name, hint) for name in variables}
    return pa.table(columns).filter(pa.array(keyed))


def _keys(raw: pa.Table, columns: dict[str, str]) -> pd.DataFrame:
    zips = clean_text(raw[columns["zip"]]).to_pylist()
    keys = pd.DataFrame({"zip": pd.Series([z and five_digits(z) for z in zips], dtype=object)})
    if "year" in columns:
        keys["year"], evidence = parse_numbers(raw[columns["year"]], "point")
        evidence.settle(columns["year"], "point")
    repeated = keys.dropna()[keys.dropna().duplicated()]
    if len(repeated):
        raise DataError(
            f"Column {columns['zip']!r} of the area table repeats a ZIP code in "
            f"{len(repeated):,} rows (for example, {repeated['zip'].iloc[0]}). Keep one row for "
            "each ZIP code, or for each ZIP code and year with a column named year."
        )
    return keys


def _variable(values: pa.ChunkedArray, name: str, hint: str | None) -> pa.Array:
    """Numbers, unless most cells are words. A stray word among numbers is refused."""
    _, evidence = parse_numbers(values)
    if 2 * evidence.n_bad > evidence.n:
        return clean_text(values)
    numbers, _ = parse_numbers(values, evidence.settle(name, hint))
    return pa.array(numbers, mask=np.isnan(numbers))
