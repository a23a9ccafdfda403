"""The cohort's rules, on clean claims and beneficiary records, and how many each removes.

They are SQL text, since each method of a `Column` would be a request to the JVM.
"""

from __future__ import annotations

import datetime

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_daccox.claims.codes import charlson_terms
from spark_daccox.claims.notes import Notes, itemized
from spark_daccox.claims.options import OLDEST, Rules
from spark_daccox.claims.records import Status, kept_fields
from spark_daccox.errors import DataError

USUAL_UNLINKED = 0.05  # a larger share suggests a missing file or damaged ids
NO_RECORD = "No beneficiary record"
NO_HISTORY = "Not in Part A fee-for-service throughout the {:,} days before"
FOR_COUNTING = ("excluded", "moves", "history_from", "goes_on")  # the cohort does not keep these
_IN_ORDER = "partition by id order by admitted, discharged, status"
_UNFINISHED = f"{Status.OPEN}, {Status.STILL_A_PATIENT}"
_SAME_DAY = f"admitted = lag(admitted) over ({_IN_ORDER})"


def drop_moves(claims: DataFrame) -> DataFrame:
    """Where a claim does not show its facility, the discharge status before it may.

    `moves` counts those of the beneficiary's claims that are dropped.
    """
    dates = "struct(admitted, discharged)"
    earlier = f"collect_list(if(status = {Status.MOVE}, {dates}, null)) over (partition by id)"
    follows = f"exists(earlier, e -> e < {dates} and datediff(admitted, e.discharged) in (0, 1))"
    # The facility may bill the stay in parts, and the later ones go with the first.
    gap = f"datediff(admitted, lag(discharged) over ({_IN_ORDER}))"
    is_part = f"(lag(status) over ({_IN_ORDER}) in ({_UNFINISHED}) and {gap} <= 1) or {_SAME_DAY}"
    return _added(
        claims,
        earlier=earlier,
        begins_move=f"if(may_not_be_acute and {follows}, true, if({is_part}, null, false))",
        is_move=f"may_not_be_acute and last(begins_move, true) over ({_IN_ORDER})",
        moves="count_if(is_move) over (partition by id)",
    ).where("not is_move")


def merge_stays(claims: DataFrame, rules: Rules) -> DataFrame:
    """One row per stay, numbered from 1 within each beneficiary."""
    # A stay ends as its last claim does: the greatest of these.
    ending, kept = "discharged, admitted, status", kept_fields(rules)
    before = f"{_IN_ORDER} rows between unbounded preceding and 1 preceding"
    so_far = f"(max(struct({ending})) over ({before}))"
    gap = f"datediff(admitted, {so_far}.discharged)"
    goes_on = f"{so_far}.status in ({_UNFINISHED}, {Status.TRANSFER})"
    starts = f"if({gap} < 0 or {_SAME_DAY} or ({goes_on} and {gap} <= 1), 0, 1)"
    # The default frame takes tied claims together, so their order cannot matter.
    numbered = _added(claims, starts=starts, stay=f"sum(starts) over ({_IN_ORDER})")
    last_claim = f"max(struct({', '.join([ending, *kept])}))"
    columns = _named(
        admitted="min(admitted)",
        discharged="max(discharged)",
        **{name: f"{last_claim}.{name}" for name in ("status", *kept)},
        died=f"max(status = {Status.DIED})",
        condition="max(condition)",
        diseases="bit_or(diseases)",
        codes="flatten(collect_list(codes))",
        zip="max(zip)",
        moves="max(moves)",
    )
    return numbered.groupBy("id", "stay").agg(*columns)


def find_index(stays: DataFrame, rules: Rules) -> DataFrame:
    """One row per beneficiary: the index stay, if any, and the next admission that counts."""
    first = "min(if(condition, {}, null)) over (partition by id)".format
    stays = stays.select("*", *_named(first_stay=first("stay"), first_admitted=first("admitted")))
    counts = "condition" if rules.readmission == "same-cause" else "true"
    stay = ", ".join(["admitted", "discharged", "status", "died", "zip", *kept_fields(rules)])
    is_recent = f"stay <= first_stay and datediff(first_admitted, discharged) <= {rules.look_back}"
    in_history = is_recent if rules.look_back else "stay = first_stay"
    columns = _named(
        index=f"first(if(stay = first_stay, struct({stay}), null), true)",
        diseases=f"bit_or(if({in_history}, diseases, null))",
        codes=f"flatten(collect_list(if({in_history}, codes, null)))",
        readmitted=f"min(if(stay > first_stay and {counts}, admitted, null))",
        died_in_hospital="max(if(died, discharged, null))",
        moves="max(moves)",
    )
    return stays.groupBy("id").agg(*columns)


def join_files(records: DataFrame) -> DataFrame:
    """One record for each beneficiary and year, from files that each hold some of its fields."""
    least = {name: f"min({name})" for name in ("birth", "age", "death", "sex", "race", "zip")}
    columns = _named(**least, covered="bit_and(covered)", dual="max(dual)", is_main="max(is_main)")
    return records.groupBy("id", "year").agg(*columns).where("is_main")


def note_rows_without_main(records: DataFrame, n_adding: int, said: Notes) -> None:
    """`join_files` drops them, for want of a main row to add to."""
    marked = _added(records, has_main="max(is_main) over (partition by id, year)")
    if count := marked.where("not has_main").count():
        said.warn(
            "{n} of {total} beneficiary rows with no birth date, sex or race have no other row of "
            "that id and year to add to, and were set aside with their enrolment and dual status. "
            "Check that --beneficiaries has every file, and that ids keep their leading zeros.",
            n=count,
            total=n_adding,
        )


def check_undated_ages(records: DataFrame, n_undated: int, said: Notes) -> None:
    ages = records.where("year is null").groupBy("id").agg(*_named(differ="min(age) < max(age)"))
    if differing := ages.where("differ").count():
        raise DataError(
            f"{differing:,} beneficiaries have several ages and no year, so their age at discharge "
            "is unknown. Add the year (REFERENCE_YEAR in the Limited Data Set), or name its column "
            "with --beneficiary-columns year=COLUMN."
        )
    said.state(
        "{n} beneficiary rows have an age and no year. It is taken as the age at discharge.",
        n=n_undated,
    )


def add_records(patients: DataFrame, records: DataFrame) -> DataFrame:
    """Add each beneficiary's yearly records, and the date of death."""
    columns = _named(
        records="collect_list(struct(year, birth, age, sex, race, zip, covered, dual))",
        whole_years=f"collect_list(if(covered = {0xFFF}, year, null))",
        death="min(death)",
    )
    # A short cut for `_nearest`: Spark compiles these, and interprets functions of a lambda.
    is_only = "size(array_remove(records.year, year)) = size(records) - 1"
    return _added(
        patients.join(records.groupBy("id").agg(*columns), "id", "left"),
        death="coalesce(death, died_in_hospital)",
        index_date="index.discharged",
        year="year(index_date)",
        month="month(index_date)",
        record=f"if({is_only}, element_at(records, int(array_position(records.year, year))), null)",
    )


def add_traits(patients: DataFrame) -> DataFrame:
    """What the records say of the patient at the index date."""
    traits = {name: _nearest(name) for name in ("birth", "sex", "race")}
    traits["zip"] = f"coalesce({_nearest('zip')}, index.zip)"
    traits["dual"] = f"int(getbit({_nearest('dual')}, month - 1))"
    before_birthday = "month * 100 + day(index_date) < month(birth) * 100 + day(birth)"
    # Without a birth date, the nearest record's age, moved to the index year.
    stated = f"{_nearest_record('age')}.value + coalesce(year - {_nearest_record('age')}.year, 0)"
    age = f"coalesce(year - year(birth) - int({before_birthday}), {stated})"
    return _added(patients.select("*", *_named(**traits)), age=age)


def add_gaps(patients: DataFrame, rules: Rules) -> DataFrame:
    """The first month out of fee-for-service in the window, and that in the look-back."""
    month, last = _month_number("index_date"), _month_number(f"index_date + {rules.window}")
    gaps = {"leaves": _first_gap(month, last)}
    if rules.look_back:
        gaps["gap_before"] = _first_gap(_month_number(f"index.admitted - {rules.look_back}"), month)
    return _added(patients, **gaps)


def exclusions(rules: Rules, enrolment: bool) -> dict[str, str]:
    """Who is left out, in the order of the attrition table."""
    seems_dead = f"index.status = {Status.UNKNOWN} and death <= index_date"
    found = {
        "No stay with the index condition": "index is null",
        NO_RECORD: "records is null",
        "Died in the index stay": f"index.died or ({seems_dead})",
        "Death date before discharge": "death < index_date",
        "Index stay has no discharge date": f"index.status = {Status.OPEN}",
        "Discharged on or after the study's end": f"index_date >= date'{rules.study_end}'",
    }
    if enrolment:
        rule = "Not in Part A fee-for-service in the index month"
        found[rule] = f"leaves = {_month_number('index_date')}"
    if enrolment and rules.look_back:
        found[NO_HISTORY.format(rules.look_back)] = "gap_before is not null"
    if rules.min_age is not None:
        rule = f"Younger than {rules.min_age}, or of unknown age"
        found[rule] = f"coalesce(age < {rules.min_age}, true)"
    return found


def describe(patients: DataFrame, rules: Rules, enrolment: bool) -> DataFrame:
    """The cohort's columns, and `excluded`: the place of the first exclusion that applies."""
    reasons = enumerate(exclusions(rules, enrolment).values())
    ends = f"readmitted, death, index_date + {rules.window}, date'{rules.study_end}'"
    if enrolment:
        ends += f", last_day(add_months(index_date, leaves - {_month_number('index_date')} - 1))"
    outcome = "case last_day when readmitted then 'readmission' when death then 'death' end"
    weights = (f"if((diseases & {mask}) = {bit}, {w}, 0)" for mask, bit, w in charlson_terms())
    columns = _named(
        time="greatest(double(datediff(last_day, index_date)), 0.5d)",
        event=f"int({outcome} is not null)",
        outcome=f"coalesce({outcome}, 'censored')",
        **{name: name for name in ("age", "sex", "race", "year", "month")},
        charlson=" + ".join(weights),
        phecodes="sort_array(array_distinct(codes))",
        zip="zip",
        dual="dual",
        **{name: f"index.{name}" for name in kept_fields(rules)},
        excluded=f"case {' '.join(f'when {applies} then {k}' for k, applies in reasons)} end",
        moves="moves",
        history_from=f"if({rules.look_back} > 0, index.admitted - {rules.look_back}, null)",
        goes_on=f"index.status in ({Status.STILL_A_PATIENT}, {Status.TRANSFER})",
    )
    return _added(patients, last_day=f"least({ends})").select("id", "index_date", *columns)


def _named(**columns: str) -> list[Column]:
    return [F.expr(sql).alias(name) for name, sql in columns.items()]


def _added(frame: DataFrame, **columns: str) -> DataFrame:
    """Each column may use those before it."""
    for name, sql in columns.items():
        frame = frame.withColumn(name, F.expr(sql))
    return frame


def _nearest(field: str) -> str:
    """The field in the record of the index year, or else of the nearest year that has it."""
    return f"coalesce(record.{field}, {_nearest_record(field)}.value)"


def _nearest_record(field: str) -> str:
    ranked = f"named_struct('distance', abs(r.year - year), 'year', r.year, 'value', r.{field})"
    return f"array_min(transform(filter(records, r -> r.{field} is not null), r -> {ranked}))"


def _month_number(date: str) -> str:
    return f"(year({date}) * 12 + month({date}) - 1)"


def _first_gap(first: str, last: str) -> str:
    """The first of these months that is not in fee-for-service, or null if all are.

    A year with no record is not in it. A record without monthly enrolment is.
    """
    covers = "coalesce(r.year = m div 12, true) and coalesce(getbit(r.covered, m % 12) = 1, true)"
    gap = f"array_min(filter(sequence({first}, {last}), m -> not exists(records, r -> {covers})))"
    # Most patients are covered in every month of every year, and need no search.
    years = f"sequence(int({first} div 12), int({last} div 12))"
    return f"if(size(array_except({years}, whole_years)) != 0, {gap}, null)"


def count_removed(
    everyone: DataFrame,
    reasons: list[str],
    rules: Rules,
    claims_begin: datetime.date,
    records_begin: int | None,
    said: Notes,
) -> pd.DataFrame:
    """The attrition table. The same pass finds the cohort's outcomes and gaps."""
    traits = [name for name in ("age", "sex", "race", "zip", "dual") if name in everyone.columns]
    gaps = {f"have no {name}": f"{name} is null" for name in traits}
    gaps[f"have an age below 0 or above {OLDEST}"] = f"age not between 0 and {OLDEST}"
    others = {name: f"outcome = '{name}'" for name in ("readmission", "death", "censored")}
    others["short history"] = f"history_from < date'{claims_begin}'"
    others["no file"] = f"year(history_from) < {records_begin or 'null'}"
    others["goes on"] = "goes_on"
    tallies = {name: f"count_if({rows})" for name, rows in (gaps | others).items()}
    columns = _named(**tallies, n="count(*)", moves="sum(moves)")
    groups = everyone.groupBy("excluded").agg(*columns).collect()
    by_reason = {row["excluded"]: row for row in groups}

    removed = [by_reason[k]["n"] if k in by_reason else 0 for k in range(len(reasons))]
    table = pd.DataFrame(
        {"rule": ["Beneficiaries with a hospital claim", *reasons], "removed": [0, *removed]}
    )
    table["remaining"] = sum(row["n"] for row in groups) - table["removed"].cumsum()
    if moves := sum(row["moves"] for row in groups):
        said.state(
            "{n} more claims were set aside: their stays begin within a day of a discharge to "
            "rehabilitation, long-term or psychiatric care.",
            n=moves,
        )
    unlinked, linked = table.set_index("rule").loc[NO_RECORD]
    if unlinked > USUAL_UNLINKED * (unlinked + linked):
        said.warn(
            "{n} of {total} patients have no beneficiary record. Check that --beneficiaries has "
            "every file, and that ids keep their leading zeros in both.",
            n=unlinked,
            total=unlinked + linked,
        )
    by_rule = {rule: by_reason.get(place) for place, rule in enumerate(reasons)}
    if (lost := by_rule.get(NO_HISTORY.format(rules.look_back))) and lost["no file"]:
        said.warn(
            "For {n} of the {total} patients removed for their earlier enrolment, --look-back "
            "reaches before {year}, when the beneficiary files begin. To keep those who were "
            "enrolled, add the earlier years' files.",
            n=lost["no file"],
            total=lost["n"],
            year=str(records_begin),
        )
    if kept := by_reason.get(None):
        said.state(
            "The cohort has {n} patients: {readmission} readmitted, {death} died, "
            "{censored} censored.",
            **kept.asDict(),
        )
        if kept["goes on"]:
            said.state(
                "For {n} patients, the index stay ends in a transfer or as still a patient, and no "
                "claim that counts continues it. Their follow-up may start in hospital.",
                n=kept["goes on"],
            )
        if found := itemized({name: kept[name] for name in gaps}):
            said.warn(
                "Of {n} patients, {found}. Check the beneficiary files: "
                "a fit drops patients with an empty covariate.",
                n=kept["n"],
                found=found,
            )
        if kept["short history"]:
            said.warn(
                "For {short} of {n} patients, --look-back reaches before {month}, when the claims "
                "begin, so their comorbidities may be undercounted. Add the earlier claims, or "
                "leave those patients out by their index_date.",
                short=kept["short history"],
                n=kept["n"],
                month=f"{claims_begin:%Y-%m}",
            )
    return table
