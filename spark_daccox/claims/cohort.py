"""From the study's tables to its cohort and attrition table."""

from __future__ import annotations

import datetime
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial

import pandas as pd
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_daccox.claims import attrition, diagnoses, layouts, named_columns, notes, records, tally
from spark_daccox.claims import beneficiaries as people_rows
from spark_daccox.claims import rules as steps
from spark_daccox.claims.areas import Areas
from spark_daccox.claims.codes import Codebook, read_phecode_map
from spark_daccox.claims.extracts import (
    CleanRows,
    Extract,
    Tables,
    clean_extracts,
    each_table,
    open_extracts,
)
from spark_daccox.claims.fields import MISSING
from spark_daccox.claims.options import Rules
from spark_daccox.engines import frames
from spark_daccox.engines.base import Engine
from spark_daccox.errors import DataError
from spark_daccox.io.readers import ReadOptions, given_layouts
from spark_daccox.report.small_counts import NOTE, hide_in_text
from spark_daccox.support.interrupts import attempt, uncache

ROWS_PER_PARTITION = 500_000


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
    area_variables = None if areas is None else _areas(engine, areas, has_zip, rules, said)

    claim_rows = _clean_claims(engine, raw_claims, codebook, rules, said)
    people = clean_extracts(
        engine, raw_people, people_rows.clean_beneficiaries, people_rows.SCHEMA, rules.date_order
    )
    notes.on_beneficiaries(said, people.audit, claim_rows.audit, rules.study_end)

    with ExitStack() as held:
        with frames.step(engine, "merging stays and applying the rules"):
            if undated := people.audit.by_year["age", MISSING]:
                notes.on_undated_ages(said, undated, steps.count_differing_ages(people.frame))
            everyone, reasons = _apply_rules(claim_rows, people, rules)
            everyone = everyone if has_zip else everyone.drop("zip")
            with suppress(
                PySparkException
            ):  # Serverless Spark has no cache, and computes it again.
                held.callback(attempt, uncache, everyone.persist())
            year, month = divmod(min(claim_rows.audit.months), 12)
            begin = datetime.date(1970 + year, 1 + month, 1), people_rows.first_year(people.audit)
            table = tally.attrition(everyone, reasons, rules, *begin, said)
            if people.audit.counts["adding"]:
                notes.on_strays(said, steps.count_strays(people.frame), people.audit)
        claim_rows.check_unchanged()
        people.check_unchanged()

        size = int(table["remaining"].iloc[-1])
        patients = everyone.where(F.col("excluded").isNull()).drop(*steps.FOR_COUNTING)
        patients = _with_added_columns(patients, size, claim_rows, area_variables, rules, said)
        if rules.hide_small_counts:
            facts, warnings = ([*map(hide_in_text, n)] for n in (said.facts, said.warnings))
            said = notes.Notes([*facts, NOTE], warnings)
            table = attrition.hidden(table)
        return Cohort(patients, size, table, said, held.pop_all().close)


def _open_claims(
    engine: Engine, claims: Tables, how: ReadOptions, rules: Rules, said: notes.Notes
) -> list[Extract]:
    expect, opened = named_columns.typed_names(rules), []
    for extract in open_extracts(engine, claims, layouts.CLAIMS, rules.claim_columns, how, expect):
        columns = extract.columns | named_columns.find(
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
    for table in each_table(claims):
        if isinstance(table, pd.DataFrame):
            diagnoses.refuse_number_objects(table, coded)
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
    for one in open_extracts(engine, given, layouts.BENEFICIARIES, rules.beneficiary_columns, how):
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
    maps = open_extracts(engine, phecode_map, layouts.PHECODE_MAP, {}, ReadOptions(rules.encoding))
    files = [(rows, one.columns) for one in maps if (rows := one.collect(engine)) is not None]
    return Codebook.of(rules, read_phecode_map(files, said.warn))


def _areas(engine: Engine, areas: Tables, has_zip: bool, rules: Rules, said: notes.Notes) -> Areas:
    if not has_zip:
        raise DataError(
            "--areas is joined by ZIP code, and neither the beneficiaries nor the claims have "
            "one. Name its column with --beneficiary-columns zip=COLUMN, or leave --areas out."
        )
    how = ReadOptions(rules.encoding)
    extract, *others = open_extracts(engine, areas, layouts.AREAS, rules.area_columns, how)
    if others:
        raise DataError("--areas must be one table, with the same columns throughout.")
    return Areas(engine, extract, rules, said)


def _clean_claims(
    engine: Engine, extracts: list[Extract], codebook: Codebook, rules: Rules, said: notes.Notes
) -> CleanRows:
    clean = partial(records.clean_claims, codebook=codebook, rules=rules)
    claims = clean_extracts(engine, extracts, clean, records.schema(rules), rules.date_order)
    diagnoses.refuse_numbers(claims.audit)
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
    areas: Areas | None,
    rules: Rules,
    said: notes.Notes,
) -> DataFrame:
    """Give the kept columns their types and names, and join the area variables."""
    kept = dict(zip(named_columns.kept_fields(rules), rules.keep, strict=True))
    for field in kept:
        kind = named_columns.kept_type(field, claims.audit)
        patients = patients.withColumn(field, F.col(field).cast(kind))
    names = [kept.get(name, name) for name in patients.columns]
    if areas is None:
        return patients.toDF(*names)
    if unmatched := areas.count_unmatched(patients):
        said.warn(
            "{n} of {size} patients have no row in the area table. Their area variables are "
            "empty, and a fit that uses them drops them.",
            n=unmatched,
            size=size,
        )
    return areas.join(patients).toDF(*names, *areas.variables)
