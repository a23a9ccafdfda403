"""Facilities, the look-back and the other options, each on one beneficiary, worked out by hand."""

import datetime
import io

import pandas as pd
import pyarrow as pa
import pytest
from claims.building import build, mbsf, monthly

from spark_daccox import DataError

chispa = pytest.importorskip("chispa")
pytestmark = pytest.mark.spark

HEADER = "BENE_ID,PRVDRNUM,SPCLUNIT,ADMSNDT,DSCHRGDT,DSTNTNCD,DGNSCD1,DGNSCD2"
INDEX = "050010,,20180301,20180305,01,I509,"


def medpar(cases):
    lines = [f'"{name}",{claim}' for name, (claims, _) in cases.items() for claim in claims]
    return pd.read_csv(io.StringIO("\n".join([HEADER, *lines])), dtype=str)


def assert_row(rows, name, columns, expected):
    """A rule's name in place of values means that the patient is left out."""
    from pyspark.sql import Row

    wanted = [] if isinstance(expected, str) else [Row("id", *columns)(name, *expected)]
    chispa.assert_basic_rows_equality([row for row in rows if row.id == name], wanted)


def assert_removed(attrition, cases):
    expected = pd.Series([rule for _, rule in cases.values() if isinstance(rule, str)])
    removed = attrition.set_index("rule")["removed"]
    assert dict(removed[removed > 0]) == dict(expected.value_counts())


def moved(status, facility, day=5):
    return [INDEX.replace(",01,", f",{status},"), f"{facility},201803{day:02},20180315,02,I509,"]


NONE, DAY_0 = (30.0, "censored"), (0.5, "readmission")
FACILITIES = {
    "rehabilitation hospital": (moved(62, "053025,"), NONE),
    "rehabilitation unit": (moved(62, "05T010,"), NONE),
    "unit under its hospital's number": (moved(62, "050010,T"), NONE),
    "long-term hospital": (moved(63, "052001,"), NONE),
    "psychiatric hospital": (moved(65, "054001,"), NONE),
    "swing bed": (moved(61, "05Z301,"), NONE),
    "nursing home with no dates": ([INDEX, "055001,,0000000,00000000,30,I509,"], NONE),
    "critical access hospital": (moved("01", "051301,"), DAY_0),
    "an acute hospital, whatever the status": (moved(62, "050020,"), DAY_0),
    "readmitted from rehabilitation": (
        [*moved(62, "053025,"), "050010,,20180315,20180318,01,I509,"],
        (10.0, "readmission"),
    ),
    "no index stay in rehabilitation": (
        ["050010,,20180301,20180305,62,I639,", "053025,,20180305,20180315,01,I509,"],
        "No stay with the index condition",
    ),
    "no number, after a move": (moved(62, ","), NONE),
    "no number, a day after a planned move": (moved(91, ",", day=6), NONE),
    "no number, two days after a move": (moved(62, ",", day=7), (2.0, "readmission")),
    "no number, after going home": (moved("01", ","), DAY_0),
    "no number, readmitted from rehabilitation": (
        [*moved(62, ","), ",,20180315,20180318,01,I509,"],
        (10.0, "readmission"),
    ),
    "no number, rehabilitation billed in parts": (
        [
            ",,20180301,20180305,62,I509,",
            ",,20180305,20180310,30,I509,",
            ",,20180311,20180315,30,I509,",
            *[",,20180316,20180320,02,I509,"] * 2,
            ",,20180320,20180322,01,I509,",
        ],
        (15.0, "readmission"),
    ),
    "transferred to a hospital that is not in the files": (moved(43, ",")[:1], NONE),
    "no number, a one-day stay that ends in a move": ([",,20180305,20180305,62,I509,"], NONE),
}


@pytest.fixture(scope="module")
def by_facility(spark):
    return build(medpar(FACILITIES), mbsf(FACILITIES), ["time", "outcome"])


@pytest.mark.parametrize("name", FACILITIES)
def test_only_acute_care_counts(by_facility, name):
    assert_row(by_facility[0], name, ["time", "outcome"], FACILITIES[name][1])


def test_stays_set_aside_are_counted_by_reason(by_facility):
    _, attrition = by_facility
    assert_removed(attrition, FACILITIES)
    said = " ".join(attrition.attrs["notes"])
    assert (
        "Used 33 of 42 claims: 2 are skilled nursing stays, 5 are rehabilitation stays, "
        "1 are psychiatric stays, 1 are long-term hospital stays."
    ) in said
    assert "7 more claims were set aside" in said
    assert "For 1 patients, the index stay ends in a transfer" in said


NOT_BEFORE = "Not in Part A fee-for-service throughout the 365 days before"
TOO_YOUNG = "Younger than 65, or of unknown age"
COLUMNS = ["time", "charlson", "phecodes", "hospital", "DSTNTNCD"]
PLAIN = (30.0, 1, ["I50"], "050010", "01")
OPTIONS = {
    "secondary": (["050010,,20180301,20180305,01,J189,I509"], "No stay with the index condition"),
    "secondary, then principal": (
        ["050010,,20180201,20180205,01,J189,I509", INDEX],
        (30.0, 1, ["I50", "J18"], "050010", "01"),
    ),
    # In a stacked table, the principal diagnosis is in the first of its columns that is filled.
    "another in the principal column": ([INDEX], "No stay with the index condition"),
    "in the principal column alone": ([INDEX.replace("I509", "")], PLAIN),
    "no principal diagnosis": (
        [INDEX.replace("I509,", ",I509")],
        "No stay with the index condition",
    ),
    "readmitted with it as secondary": ([INDEX, "050010,,20180310,20180312,01,J189,I509"], PLAIN),
    "readmitted with it as principal": (
        [INDEX, "050020,,20180310,20180312,06,I509,C787"],
        (5.0, *PLAIN[1:]),
    ),
    "transferred": (
        ["050010,,20180225,20180301,02,I509,", "50020,,20180301,20180305,06,J189,"],
        (30.0, 1, ["I50", "J18"], "050020", "06"),
    ),
    # The index admission is on 2018-03-01. Metastasis replaces the cancer.
    "365 days before": (
        ["050010,,20170225,20170301,01,C787,", "050010,,20170601,20170603,01,C349,", INDEX],
        (30.0, 1 + 6, ["C34", "C78", "I50"], "050010", "01"),
    ),
    "366 days before": (["050010,,20170225,20170228,01,C787,", INDEX], PLAIN),
    "managed care before the look-back": ([INDEX], PLAIN),
    "managed care in its first month": ([INDEX], NOT_BEFORE),
    "no record for the year before": ([INDEX], NOT_BEFORE),
    "65 that day": ([INDEX], PLAIN),
    "65 the next day": ([INDEX], TOO_YOUNG),
    "no birth date": ([INDEX], TOO_YOUNG),
    "readmission filtered out": ([INDEX, "050030,,20180310,20180312,01,I509,"], PLAIN),
    "rehabilitation under facilities=all": (
        moved(62, "053025,"),
        (0.5, 1, ["I50"], "050010", "62"),
    ),
    "nursing under facilities=all": ([INDEX, "055001,,20180305,20180315,01,I509,"], PLAIN),
}


@pytest.fixture(scope="module")
def by_option(spark):
    people = mbsf(OPTIONS).set_index(["BENE_ID", "RFRNC_YR"]).sort_index()
    people.loc[("managed care before the look-back", 2017), "HMOIND02"] = "C"
    people.loc[("managed care in its first month", 2017), "HMOIND03"] = "C"
    people.loc["65 that day", "BENE_DOB"] = "19530305"
    people.loc["65 the next day", "BENE_DOB"] = "19530306"
    people.loc["no birth date", "BENE_DOB"] = None
    claims = medpar(OPTIONS)
    principal = {"another in the principal column": "J189", "in the principal column alone": "I509"}
    return build(
        claims.assign(PRNCPAL_DGNS_CD=claims["BENE_ID"].map(principal)),
        people.drop(("no record for the year before", 2017)).reset_index(),
        COLUMNS,
        index_position="principal",
        facilities="all",
        look_back=365,
        min_age=65,
        where={"hospital": ["050010", 50020, "053025", "055001", "059999"]},
        keep=["hospital", "DSTNTNCD"],
    )


@pytest.mark.parametrize("name", OPTIONS)
def test_option(by_option, name):
    assert_row(by_option[0], name, COLUMNS, OPTIONS[name][1])


def test_each_option_is_in_the_attrition_table_or_the_notes(by_option):
    _, attrition = by_option
    assert_removed(attrition, OPTIONS)
    said = " ".join(attrition.attrs["notes"])
    assert "1 do not pass the filter" in said
    assert "No claim has '059999' in column 'hospital'" in said
    assert "look_back= reaches before" not in said  # the claims begin in February 2017


def test_files_of_one_year_are_joined_and_an_age_stands_in_for_a_birth_date(spark):
    names = ["dual", "buy-in", "managed care", "only Part D", "Part D that year", "died", "late"]
    claims = pd.DataFrame({"DESY_SORT_KEY": names, "MEDPAR_DGNS_CD_1": "I509", "DSCHRGCD": "A"})
    claims = claims.assign(MEDPAR_ADMSN_DT="2018060", MEDPAR_DSCHRG_DT="2018064", BENE_ZIP="02138")
    claims = claims.assign(**{"los.days": range(7), "seen": datetime.date(2018, 3, 2)})
    claims.loc[5, "DSCHRGCD"] = "B"
    who = {"REFERENCE_YEAR": 2018, "AGE": 77, "SEX_CODE": 2, "RACE_CODE": 1, "DATE_OF_DEATH": None}
    who |= {"ZIP_CD": "99999"} | monthly("ENTITLEMENT_BUY_IN_IND", "C" * 12)
    main = pd.DataFrame({"DESY_SORT_KEY": names, **who}).drop(3)
    main.loc[4, "REFERENCE_YEAR"] = 2017
    main.loc[6, "AGE"] = None
    main = pd.concat([main, main.loc[[6]].assign(REFERENCE_YEAR=2016, AGE=70)])
    keys = pd.DataFrame({"DESY_SORT_KEY": names, "REFERENCE_YEAR": 2018})
    part_c = keys.assign(**monthly("ma", "0" * 12))
    part_c.loc[2, "ma03"] = "C"
    months = sorted(datetime.date(2018, k, 1).strftime("%b").upper() for k in range(1, 13))
    part_d = keys.assign(**{f"META_DUAL_ELGBL_STUS_{month}_CD": "NA" for month in months}).drop(1)
    part_d.loc[0, "META_DUAL_ELGBL_STUS_MAR_CD"] = "02"
    part_d["AGE"] = 30  # which makes no main file of it
    files = [part_d, main, part_c, keys.assign(ALZH=1)]
    columns = ["age", "dual", "zip", "`los.days`", "seen"]

    rows, attrition = build(
        pa.table(claims),
        files,
        columns,
        beneficiary_columns={"hmo": "ma*"},
        keep="los.days,seen",
        look_back=10,
    )

    seen, columns[3] = datetime.date(2018, 3, 2), "los.days"
    assert_row(rows, "dual", columns, (77, 1, "02138", 0, seen))
    assert_row(rows, "buy-in", columns, (77, 1, "02138", 1, seen))
    assert_row(rows, "late", columns, (70 + 2, 0, "02138", 6, seen))
    removed = attrition.set_index("rule")["removed"]
    assert dict(removed[removed > 0]) == {
        "No beneficiary record": 1,
        "Died in the index stay": 1,
        "Not in Part A fee-for-service in the index month": 2,
    }
    said = " ".join(attrition.attrs["notes"])
    assert "have no column that the cohort uses" in said
    assert "For 3 of 3 patients, look_back= reaches before 2018-03" in said
    assert "4 of 13 beneficiary rows with no birth date, sex or race have no other row" in said


def test_main_files_of_one_year_are_joined_and_a_missing_year_is_named(spark):
    cases = dict.fromkeys(["dual", "managed care"], ([INDEX], None))
    cases["early"] = (["050010,,20180105,20180110,01,I509,"], None)
    whole = mbsf(cases, [2018])
    part_a = whole.drop(columns=list(monthly("HMOIND", "0" * 12)))
    part_c = whole.drop(columns=list(monthly("BUYIN", "3" * 12)))
    part_c = part_c.assign(**monthly("DUAL_", ["02"] * 12))
    part_c.loc[1, "HMOIND02"] = "C"

    rows, attrition = build(medpar(cases), [part_a, part_c], ["dual"], look_back=30)

    assert [row.id for row in rows] == ["dual"]
    assert_row(rows, "dual", ["dual"], [1])
    assert (
        "1 of the 2 patients removed for their earlier enrolment, look_back= reaches before 2018"
    ) in " ".join(attrition.attrs["notes"])


@pytest.mark.parametrize(
    ("drop", "keywords", "message"),
    [
        ([], {"keep": "LOS"}, "no column 'LOS' for keep="),
        ([], {"keep": "Age"}, "two columns of that name"),
        (["PRVDRNUM"], {"keep": "hospital"}, "recognized as its provider number"),
        ([], {"where": {"DSTNTNCD": []}}, "takes a list of values"),
        (["DGNSCD1"], {"index_position": "principal"}, "recognized as the principal diagnosis"),
        ([], {"look_back": -1}, "look_back= takes 0 to"),
        ([], {"min_age": 650}, "min_age= takes 0 to"),
    ],
)
def test_a_bad_option_is_refused(spark, drop, keywords, message):
    with pytest.raises(DataError, match=message):
        build(medpar({"a": ([INDEX], None)}).drop(columns=drop), mbsf("a"), [], **keywords)


def stays_on(*days, code="I509"):
    """A thousand claims that end on each day."""
    return medpar({"a": ([f"050010,,{day},{day},01,{code}," for day in days] * 1000, None)})


ONE = medpar({"a": ([INDEX], None)})
ENCOUNTERS = ONE.rename(columns={"DSCHRGDT": "BENE_DSCHRG_DT"})
LONG_STAY = ONE.drop(columns="PRVDRNUM").assign(SSLSSNF="L")
ICD9_MAP = pd.DataFrame({"ICD9": ["428.0"], "phecode": ["428.1"]})


@pytest.mark.parametrize(
    ("claims", "keywords", "message"),
    [
        (stays_on("20181105"), {}, "last claim ends in 2018-11.*Give study_end=.?2018-11-30"),
        (stays_on("20151205", "20181205"), {}, "No claim ends in 2017.*every year's files"),
        (stays_on("20181205"), {"phecode_map": ICD9_MAP}, "map has no ICD-10 code"),
        (LONG_STAY, {}, 'critical access.*PRVDR_NUM.*facilities="all"'),
        (ONE.assign(DGNSCD2=389), {}, "'DGNSCD2'.*read as numbers.*'389'.*dtype=str"),
        (ONE.assign(DGNSCD2=389.0), {}, "read as numbers"),
        (ONE.assign(DGNSCD2=pd.Categorical([389])), {}, "read as numbers"),
        (ONE.assign(DGNSCD2=[[389, 4280]]), {}, "read as numbers"),
        (pa.table(ONE.assign(DGNSCD2=[[389, 4280]])), {}, "read as numbers"),
        (pd.concat([ONE.assign(DGNSCD2=code) for code in ("0389", 389)]), {}, "read as numbers"),
        (ONE.assign(DGNSCD2="4280.0"), {}, "read as numbers"),
        (ONE.assign(DGNSCD2="38.9"), {}, "read as numbers"),
        (ENCOUNTERS, {}, "Medicare Advantage encounter records.*'BENE_DSCHRG_DT'"),
        (ENCOUNTERS, {"claim_columns": "discharged=BENE_DSCHRG_DT"}, "Medicare Advantage"),
    ],
)
def test_claims_that_would_give_a_wrong_cohort_are_refused(spark, claims, keywords, message):
    with pytest.raises(DataError, match=message):
        build(claims, mbsf("a"), [], **keywords)


def test_each_way_out_of_those_refusals_and_a_stray_slip_give_the_cohort(spark):
    mistyped = stays_on("20181201").assign(DGNSCD2=["0389"] * 999 + ["42"])
    mistyped.loc[0, ["ADMSNDT", "DSCHRGDT", "DGNSCD1"]] = "20081201", "20081201", "486"
    tables = [mistyped, ENCOUNTERS.assign(BENE_ID="b"), LONG_STAY.assign(BENE_ID="c")]
    tables = [t.rename(columns={"DSCHRGDT": "BENE_DSCHRG_DT"}) for t in tables]

    rows, _ = build(
        tables,
        mbsf("abc"),
        ["time"],
        facilities="all",
        claim_columns={"discharged": "BENE_DSCHRG_DT"},
        beneficiary_columns={"hmo": ""},
    )

    assert sorted(map(tuple, rows)) == [("a", 30), ("b", 30), ("c", 30)]
