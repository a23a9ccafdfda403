"""The cohort's rules, on clean claims and beneficiary records, and how many each removes."""

from __future__ import annotations

import datetime
from functools import reduce
from operator import add

import pandas as pd
from pyspark.sql import Column, DataFrame, Window, WindowSpec
from pyspark.sql import functions as F

from spark_daccox.claims.codes import charlson_terms
from spark_daccox.claims.notes import Notes, itemized
from spark_daccox.claims.options import OLDEST, Rules
from spark_daccox.claims.records import Status, kept_fields

USUAL_UNLINKED = 0.05  # a larger share suggests a missing file or damaged ids
NO_RECORD = "No beneficiary record"
NO_HISTORY = "Not in Part A fee-for-service throughout the {:,} days before"
FOR_COUNTING = ("excluded", "moves", "history_from", "goes_on")  # the cohort does not keep these


def drop_moves(claims: DataFrame) -> DataFrame:
    """Where a claim does not show its facility, the discharge status before it may.

    `moves` counts those of the beneficiary's claims that are dropped.
    """
    whole, dates = Window.partitionBy("id"), F.struct("admitted", "discharged")
    earlier = F.collect_list(F.when(F.col("status") == Status.MOVE, dates)).over(whole)
    follows = F.exists(
        "earlier",
        lambda claim: (claim < dates) & F.datediff("admitted", claim["discharged"]).between(0, 1),
    )
    # The facility may bill the stay in parts, and the later ones go with the first.
    in_order = _in_order()
    gap = F.datediff("admitted", F.lag("discharged").over(in_order))
    is_unfinished = F.lag("status").over(in_order).isin(Status.OPEN, Status.STILL_A_PATIENT)
    is_part = (is_unfinished & (gap <= 1)) | (F.col("admitted") == F.lag("admitted").over(in_order))
    begins = F.when(F.col("may_not_be_acute") & follows, True).when(is_part, None).otherwise(False)
    in_move = F.last("begins_move", ignorenulls=True).over(in_order)
    return (
        claims.withColumn("earlier", earlier)
        .withColumn("begins_move", begins)
        .withColumn("is_move", F.col("may_not_be_acute") & in_move)
        .withColumn("moves", F.count_if("is_move").over(whole))
        .where(~F.col("is_move"))
    )


def merge_stays(claims: DataFrame, rules: Rules) -> DataFrame:
    """One row per stay, numbered from 1 within each beneficiary."""
    in_order = _in_order()
    # A stay ends as its last claim does: the greatest of these.
    ending = F.struct("discharged", "admitted", "status")
    so_far = F.max(ending).over(in_order.rowsBetween(Window.unboundedPreceding, -1))
    gap = F.datediff("admitted", so_far["discharged"])
    goes_on = so_far["status"].isin(Status.OPEN, Status.STILL_A_PATIENT, Status.TRANSFER)
    same_day = F.col("admitted") == F.lag("admitted").over(in_order)
    merges = (gap < 0) | same_day | (goes_on & (gap <= 1))
    last_claim = F.max(F.struct("discharged", "admitted", "status", *kept_fields(rules)))
    return (
        claims.withColumn("starts", F.when(merges, 0).otherwise(1))
        # The default frame takes tied claims together, so their order cannot matter.
        .withColumn("stay", F.sum("starts").over(in_order))
        .groupBy("id", "stay")
        .agg(
            F.min("admitted").alias("admitted"),
            F.max("discharged").alias("discharged"),
            *(last_claim[name].alias(name) for name in ("status", *kept_fields(rules))),
            F.max(F.col("status") == Status.DIED).alias("died"),
            F.max("condition").alias("condition"),
            F.bit_or("diseases").alias("diseases"),
            F.flatten(F.collect_list("codes")).alias("codes"),
            F.max("zip").alias("zip"),
            F.max("moves").alias("moves"),
        )
    )


def find_index(stays: DataFrame, rules: Rules) -> DataFrame:
    """One row per beneficiary: the index stay, if any, and the next admission that counts."""
    whole, condition = Window.partitionBy("id"), F.col("condition")
    first = {
        f"first_{name}": F.min(F.when(condition, F.col(name))).over(whole)
        for name in ("stay", "admitted")
    }
    counts = condition if rules.readmission == "same-cause" else F.lit(True)
    stay = F.struct("admitted", "discharged", "status", "died", "zip", *kept_fields(rules))
    is_index, later = F.col("stay") == F.col("first_stay"), F.col("stay") > F.col("first_stay")
    is_recent = F.datediff("first_admitted", "discharged") <= rules.look_back
    in_history = ~later & is_recent if rules.look_back else is_index
    return (
        stays.withColumns(first)
        .groupBy("id")
        .agg(
            F.first(F.when(is_index, stay), True).alias("index"),
            F.bit_or(F.when(in_history, F.col("diseases"))).alias("diseases"),
            F.flatten(F.collect_list(F.when(in_history, F.col("codes")))).alias("codes"),
            F.min(F.when(later & counts, F.col("admitted"))).alias("readmitted"),
            F.max(F.when(F.col("died"), F.col("discharged"))).alias("died_in_hospital"),
            F.max("moves").alias("moves"),
        )
    )


def join_files(records: DataFrame) -> DataFrame:
    """One record for each beneficiary and year, from files that each hold some of its fields."""
    return (
        records.groupBy("id", "year")
        .agg(
            *(F.min(name).alias(name) for name in ("birth", "age", "death", "sex", "race", "zip")),
            F.bit_and("covered").alias("covered"),
            F.max("dual").alias("dual"),
            F.max("is_main").alias("is_main"),
        )
        .where("is_main")
    )


def count_rows_without_main(records: DataFrame) -> int:
    """The rows that `join_files` drops, for want of a main row to add to."""
    has_main = F.max("is_main").over(Window.partitionBy("id", "year"))
    return records.select(has_main.alias("has_main")).where("not has_main").count()


def count_differing_ages(records: DataFrame) -> int:
    """The beneficiaries whose records without a year give more than one age."""
    ages = records.where(F.col("year").isNull()).groupBy("id")
    return ages.agg((F.min("age") < F.max("age")).alias("differ")).where("differ").count()


def add_records(patients: DataFrame, records: DataFrame) -> DataFrame:
    """Add each beneficiary's yearly records, and the date of death."""
    record = F.struct("year", "birth", "age", "sex", "race", "zip", "covered", "dual")
    people = records.groupBy("id").agg(
        F.collect_list(record).alias("records"),
        F.collect_list(F.when(F.col("covered") == 0xFFF, F.col("year"))).alias("whole_years"),
        F.min("death").alias("death"),
    )
    return (
        patients.join(people, "id", "left")
        .withColumn("death", F.coalesce("death", "died_in_hospital"))
        .withColumn("index_date", F.col("index.discharged"))
        .withColumns({"year": F.year("index_date"), "month": F.month("index_date")})
        .withColumn("record", _only_record_of_the_year())
    )


def add_traits(patients: DataFrame) -> DataFrame:
    """What the records say of the patient at the index date."""
    traits = {name: _nearest(name) for name in ("birth", "sex", "race")}
    traits["zip"] = F.coalesce(_nearest("zip"), F.col("index.zip"))
    traits["dual"] = F.getbit(_nearest("dual"), F.col("month") - 1).cast("int")
    return patients.withColumns(traits).withColumn("age", _age())


def add_gaps(patients: DataFrame, rules: Rules) -> DataFrame:
    """The first month out of fee-for-service in the window, and that in the look-back."""
    date = F.col("index_date")
    month, last = _month_number(date), _month_number(F.date_add(date, rules.window))
    gaps = {"leaves": _first_gap(month, last)}
    if rules.look_back:
        gaps["gap_before"] = _first_gap(_month_number(_history_from(rules)), month)
    return patients.withColumns(gaps)


def exclusions(rules: Rules, enrolment: bool) -> dict[str, Column]:
    """Who is left out, in the order of the attrition table."""
    index, date, death = F.col("index"), F.col("index_date"), F.col("death")
    no_status = index["status"] == Status.UNKNOWN
    found = {
        "No stay with the index condition": index.isNull(),
        NO_RECORD: F.col("records").isNull(),
        "Died in the index stay": index["died"] | (no_status & (death <= date)),
        "Death date before discharge": death < date,
        "Index stay has no discharge date": index["status"] == Status.OPEN,
        "Discharged on or after the study's end": date >= F.lit(rules.study_end),
    }
    if enrolment:
        found["Not in Part A fee-for-service in the index month"] = F.col(
            "leaves"
        ) == _month_number(date)
    if enrolment and rules.look_back:
        found[NO_HISTORY.format(rules.look_back)] = F.col("gap_before").isNotNull()
    if rules.min_age is not None:
        rule = f"Younger than {rules.min_age}, or of unknown age"
        found[rule] = F.coalesce(F.col("age") < rules.min_age, F.lit(True))
    return found


def describe(patients: DataFrame, rules: Rules, enrolment: bool) -> DataFrame:
    """The cohort's columns, and `excluded`: the place of the first exclusion that applies."""
    date, index = F.col("index_date"), F.col("index")
    reasons = exclusions(rules, enrolment).values()
    excluded = F.coalesce(*(F.when(applies, place) for place, applies in enumerate(reasons)))
    ends = [F.date_add(date, rules.window), F.lit(rules.study_end)]
    if enrolment:
        ends.append(F.last_day(F.add_months(date, F.col("leaves") - _month_number(date) - 1)))
    last_day = F.least("end", "readmitted", "death")
    outcome = (
        F.when(F.col("readmitted") == last_day, "readmission")
        .when(F.col("death") == last_day, "death")
        .otherwise("censored")
    )
    weights = (
        F.when(F.col("diseases").bitwiseAND(mask) == bit, weight).otherwise(0)
        for mask, bit, weight in charlson_terms()
    )
    return patients.withColumn("end", F.least(*ends)).select(
        "id",
        "index_date",
        F.greatest(F.datediff(last_day, date).cast("double"), F.lit(0.5)).alias("time"),
        (outcome != "censored").cast("int").alias("event"),
        outcome.alias("outcome"),
        "age",
        "sex",
        "race",
        "year",
        "month",
        reduce(add, weights).alias("charlson"),
        F.sort_array(F.array_distinct("codes")).alias("phecodes"),
        "zip",
        "dual",
        *(index[name].alias(name) for name in kept_fields(rules)),
        excluded.alias("excluded"),
        "moves",
        F.when(F.lit(rules.look_back > 0), _history_from(rules)).alias("history_from"),
        index["status"].isin(Status.STILL_A_PATIENT, Status.TRANSFER).alias("goes_on"),
    )


def _in_order() -> WindowSpec:
    return Window.partitionBy("id").orderBy("admitted", "discharged", "status")


def _history_from(rules: Rules) -> Column:
    return F.date_sub("index.admitted", rules.look_back)


def _age() -> Column:
    """Without a birth date, the nearest record's age, moved to the index year."""
    date, birth = F.col("index_date"), F.col("birth")
    before_birthday = _day_in_year(date) < _day_in_year(birth)
    stated = _nearest_record("age")
    return F.coalesce(
        F.year(date) - F.year(birth) - before_birthday.cast("int"),
        stated["value"] + F.coalesce(F.year(date) - stated["year"], F.lit(0)),
    )


def _nearest(field: str) -> Column:
    """The field in the record of the index year, or else of the nearest year that has it."""
    return F.coalesce(F.col("record")[field], _nearest_record(field)["value"])


def _nearest_record(field: str) -> Column:
    def ranked(record: Column) -> Column:
        distance = F.abs(record["year"] - F.col("year")).alias("distance")
        return F.struct(distance, record["year"].alias("year"), record[field].alias("value"))

    having = F.filter("records", lambda record: record[field].isNotNull())
    return F.array_min(F.transform(having, ranked))


def _only_record_of_the_year() -> Column:
    """A short cut: Spark compiles these functions, and interprets those that take a lambda."""
    # As SQL, since pyspark 3.5's array_remove and array_position take no column as the value.
    is_only = F.expr("size(array_remove(records.year, year)) = size(records) - 1")
    return F.when(is_only, F.expr("element_at(records, int(array_position(records.year, year)))"))


def _day_in_year(date: Column) -> Column:
    return F.month(date) * 100 + F.dayofmonth(date)


def _month_number(date: Column) -> Column:
    return F.year(date) * 12 + F.month(date) - 1


def _first_gap(first: Column, last: Column) -> Column:
    """The first of these months that is not in fee-for-service, or null if all are.

    A year with no record is not in it. A record without monthly enrolment is.
    """

    def is_covered(month: Column) -> Column:
        return F.exists(
            "records",
            lambda record: (
                F.coalesce(record["year"] == F.floor(month / 12), F.lit(True))
                & F.coalesce(F.getbit(record["covered"], month % 12) == 1, F.lit(True))
            ),
        )

    gap = F.array_min(F.filter(F.sequence(first, last), lambda month: ~is_covered(month)))
    # Most patients are covered in every month of every year, and need no search.
    years = F.sequence(F.floor(first / 12).cast("int"), F.floor(last / 12).cast("int"))
    return F.when(F.size(F.array_except(years, "whole_years")) != 0, gap)


def count_removed(
    everyone: DataFrame,
    reasons: list[str],
    rules: Rules,
    claims_begin: datetime.date,
    records_begin: int | None,
    said: Notes,
) -> pd.DataFrame:
    """The attrition table. The same pass finds the cohort's outcomes and gaps."""
    gaps = {
        f"have no {name}": F.col(name).isNull()
        for name in ("age", "sex", "race", "zip", "dual")
        if name in everyone.columns
    }
    gaps[f"have an age below 0 or above {OLDEST}"] = ~F.col("age").between(0, OLDEST)
    others = {name: F.col("outcome") == name for name in ("readmission", "death", "censored")}
    others["short history"] = F.col("history_from") < F.lit(claims_begin)
    others["no file"] = F.year("history_from") < F.lit(records_begin)
    others["goes on"] = F.col("goes_on")
    tallies = [F.count_if(rows).alias(name) for name, rows in (gaps | others).items()]
    tallies += [F.count("*").alias("n"), F.sum("moves").alias("moves")]
    groups = everyone.groupBy("excluded").agg(*tallies).collect()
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
