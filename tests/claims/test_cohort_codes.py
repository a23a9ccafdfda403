"""Diagnosis codes, phecode maps and layouts, as the cohort shows them."""

import datetime
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from claims.building import build, mbsf, monthly, quietly

from spark_daccox import DacCoxWarning, DataError
from spark_daccox.claims import build_cohort

STAY = {"admitted": "2018-03-01", "discharged": "2018-03-05"}
AGAIN = {"admitted": "2018-03-15", "discharged": "2018-03-18"}
WHO = {"birth": "1940-01-01", "death": None, "sex": 1, "race": 1}
ONE = pd.DataFrame([{"id": "a", **STAY, "diagnoses": "4280"}])


def claims_of(*claims, **columns):
    """Each is an id and its own cells."""
    return pd.DataFrame([{"id": id, **STAY, **columns, **cells} for id, cells in claims])


def people_of(claims, **columns):
    return pd.DataFrame({"id": claims["id"].unique(), **WHO, **columns})


class Built:
    def __init__(self, cohort, attrition):
        self.rows = {row.id: row for row in cohort.collect()}
        self.attrition, self.notes = attrition, " ".join(attrition.attrs["notes"])

    def of(self, start, column):
        """Of the patients whose id starts so, by the rest of their id."""
        rows = {id: row for id, row in self.rows.items() if id.startswith(f"{start} ")}
        return {id.removeprefix(f"{start} "): row[column] for id, row in rows.items()}


INDEX = "Charlson Comorbidity Index"


def quan(pycomorb, stays, version):
    long = pd.DataFrame([(k, code, 40) for k, stay in enumerate(stays) for code in stay])
    how = {"icd_version": f"icd{version}", "implementation": "quan", "return_categories": True}
    found = pycomorb.comorbidity("charlson", long.set_axis(["id", "code", "age"], axis=1), **how)
    return found.set_index("id").sort_index()


def test_charlson_agrees_with_pycomorb(spark):
    pycomorb, rng = pytest.importorskip("pycomorb"), np.random.default_rng(0)
    nine = [f"{n:05d}" for n in range(100_000)] + [f"V{n:03d}" for n in range(1000)]
    ten = [f"{letter}{n:03d}" for letter in "ABCDEFGHIJKLMNPQRSTZ" for n in range(1000)]
    stays, theirs = [], []
    for version, codes, pneumonia in [(9, nine, "486"), (10, ten, "J189")]:
        alone = quan(pycomorb, [[code] for code in codes], version).assign(code=codes)
        is_ill = alone[INDEX] > 0
        groups = [list(g) for _, g in alone[is_ill].groupby(list(alone)[:-1])["code"]]
        # Every disease's code alone. The others together, as any one of them would show.
        own = [[code] for code in alone["code"][is_ill]]
        own += map(list, np.array_split(alone["code"][~is_ill].to_numpy(), 50))
        theirs += [*alone[INDEX][is_ill], *[0] * 50]
        # Then stays of several diseases, where the severer forms must prevail.
        for _ in range(500):
            chosen = [group for group in groups if rng.random() < 0.3]
            own.append([codes[0], *(group[rng.integers(len(group))] for group in chosen)])
        theirs += quan(pycomorb, own[-500:], version)[INDEX].tolist()
        stays += [[pneumonia, *stay] for stay in own]  # the index condition, which counts 0
    claims = pd.DataFrame({"id": range(len(stays)), "diagnoses": map(" ".join, stays)})
    claims = claims.assign(admitted="2018-12-01", discharged="2018-12-05")
    died = claims[:1203].assign(id=-1 - claims["id"], status=20)
    unknown = claims[:3].assign(id=claims["id"] + 10**6)
    everyone = pd.concat([claims, died, unknown])
    conditions = {"index_icd9": "486", "index_icd10": "J18"}

    rows, attrition = build(
        everyone, people_of(everyone[:-3]), ["charlson"], **conditions, hide_small_counts=True
    )

    ours = {int(id): index for id, index in rows}
    assert [stay for k, stay in enumerate(stays) if ours[k] != theirs[k]] == []
    # So large a cohort also shows how counts are hidden: each is the middle of its ten.
    assert [n for n in attrition["removed"] if n != 0] in ([1205, "<11"], ["<11", 1205])
    ends = attrition["remaining"].iloc[[0, -1]].tolist()
    assert ends == [(n - 1) // 10 * 10 + 5 for n in (len(everyone), len(claims))]


ACUTE = {
    "PRVDR_NUM": "010001 10001 450899 A01300 051399 3900MB 39T0AB 02013F",
    "SSLSSNF": "S",
    "NCH_CLM_TYPE_CD": "60 64",
}


def in_facilities(cells, **columns):
    pairs = [(column, cell) for column in cells for cell in cells[column].split()]
    claims = ((f"facility {cell}", {column: cell}) for column, cell in pairs)
    return claims_of(*claims, diagnoses="4280", **columns)


def after_a_move(layout, **columns):
    """A stay that ends in a move to rehabilitation, and on that day one under an acute number."""
    later = {"admitted": "2018-03-05", "discharged": "2018-03-15", "status": "01"}
    claims = [(f"moved {layout} {n}", {"PRVDRNUM": n}) for n in ("010001", "011301")]
    claims += [(id, cells | later) for id, cells in claims]
    first = claims_of(*claims, diagnoses="4280", status="62")
    stays = {"SSLSSNF": ["S", "L"] * 2} if layout != "rif" else {}
    return first.assign(**stays, **columns)


@pytest.fixture(scope="module")
def plain(spark):
    """With the default options, from tables in several layouts."""
    versions = {
        "before": ("2015-09-30", "E850 V451"),
        "after": ("2015-10-01", "E850 V451"),
        "early ten": ("2015-01-02", "e85.0 I50.9"),
        "late nine": ("2016-01-01", "V451 428.0"),
    }
    own = []
    for name, (day, codes) in versions.items():
        dates = {"admitted": day, "discharged": day}
        own += [(f"{kind} {name}", dates | {"diagnoses": codes}) for kind in ("alone", "version")]
        own += [(f"version {name}", dates | {"diagnoses": "4280"})] * (name in ("before", "after"))
    own += [
        ("principal a", {"principal": "I509", "diagnoses": "J189;E119"}),
        ("principal b", {"principal": "J189", "diagnoses": "E119 I509"}),
    ]
    enrolled = ["second dual", "second leaves Medicare", "second not yet enrolled"]
    own += [(id, {"diagnoses": "I509"}) for id in enrolled]
    stacked = claims_of(
        ("stacked new", {"DSCHRG_DT": "2018-03-02", "DGNS_1_CD": "39891"}),
        ("stacked old", {"DSCHRGDT": "2018062", "DGNSCD1": "4280"}),
    ).drop(columns="discharged")
    whole = pd.concat([after_a_move("whole", SPCLUNIT=None), in_facilities(ACUTE)])
    whole["PRVDRNUM"] = whole["PRVDRNUM"].fillna(whole.pop("PRVDR_NUM"))
    tables = [pd.concat([claims_of(*own), after_a_move("rif")]), stacked]
    tables += [after_a_move("medpar"), whole]
    people = mbsf(pd.concat(tables)["id"].unique(), (2015, 2016, 2018))
    people = people.assign(zip="02138", **monthly("DUAL_STUS_CD_", ["09"] * 12))
    changes = [("DUAL_STUS_CD_03", "10"), ("HMOIND04", "N"), ("HMOIND03", "N")]
    for id, (column, code) in zip(enrolled, changes, strict=True):
        people.loc[people["BENE_ID"] == id, column] = code
    areas = spark.sql("SELECT '2138' AS zip, 0.25d AS `pct.poor`")
    cohort, attrition = quietly(tables, people, areas=areas)
    spark.catalog.clearCache()
    return Built(cohort, attrition)


def test_the_cohort_can_be_computed_again_once_its_cache_is_gone(plain):
    assert len(plain.rows) == plain.attrition["remaining"].iloc[-1]
    assert {row["pct.poor"] for row in plain.rows.values()} == {0.25}


def test_a_claim_has_one_icd_version(plain):
    assert plain.of("version", "phecodes") == {
        "before": ["428", "E850", "V45"],
        "after": ["428", "E85", "V45-icd10"],
        "early ten": ["E85", "I50"],
        "late nine": ["428", "V45"],
    }
    # Heart failure counts 1, and in ICD-9 V451 is renal disease, which counts 2.
    expected = {"before": 3, "after": 1, "early ten": 1, "late nine": 3}
    assert plain.of("version", "charlson") == expected
    assert plain.of("alone", "charlson") == {"early ten": 1, "late nine": 3}


def test_a_stacked_table_fills_each_field_from_either_name(plain):
    days = {"new": datetime.date(2018, 3, 2), "old": datetime.date(2018, 3, 3)}
    assert plain.of("stacked", "index_date") == days
    assert plain.of("stacked", "phecodes") == {"new": ["398"], "old": ["428"]}


def test_a_principal_column_adds_to_a_list_of_diagnoses(plain):
    assert plain.of("principal", "phecodes") == {id: ["E11", "I50", "J18"] for id in "ab"}


@pytest.mark.oldest
def test_the_second_version_of_the_beneficiary_file(plain):
    assert plain.of("second", "dual") == {"dual": 1, "leaves Medicare": 0}
    assert plain.of("second", "time") == {"dual": 30, "leaves Medicare": 26}


def test_acute_care(plain):
    assert set(plain.of("facility", "id")) == set(" ".join(ACUTE.values()).split())


def test_medpar_without_special_units_may_hide_one_under_an_acute_number(plain):
    outcomes = {"rif": "readmission", "whole": "readmission", "medpar": "censored"}
    for layout, outcome in outcomes.items():
        assert plain.of(f"moved {layout}", "outcome") == {"010001": outcome, "011301": outcome}


OTHER_FACILITIES = {
    "long-term hospital stays": {"PRVDR_NUM": "012000 012299"},
    "rehabilitation stays": {"PRVDR_NUM": "013025 013099 01R301", "SPCLUNIT": "R T"},
    "psychiatric stays": {"PRVDR_NUM": "014000 014499 01m301", "SPCLUNIT": "M S"},
    "skilled nursing stays": {
        "PRVDR_NUM": "015000 016499 01U001",
        "SPCLUNIT": "U W Y Z",
        "SSLSSNF": "N",
        "NCH_CLM_TYPE_CD": "20 30",
    },
    "from other kinds of facility": {
        "PRVDR_NUM": "010900 011299 011400 013024 013300 011990 016500"
    },
    "not inpatient claims": {"NCH_CLM_TYPE_CD": "10 40 50 71"},
}


@pytest.mark.parametrize("kind", OTHER_FACILITIES)
def test_kinds_of_facility(spark, kind):
    n = len(claims := in_facilities(OTHER_FACILITIES[kind]))
    with pytest.raises(DataError, match=rf"Used 0 of {n} claims: {n} are {kind}\."):
        quietly(claims, people_of(claims))


@pytest.fixture(scope="module")
def mapped(spark):
    """Columns that the user names, and maps in each usual layout."""
    maps = [
        {"ICD9": ["E850", "001"], "PheCode": ["8.50", None]},
        {"icd10cm": ["E85.0"], "phecode": [270.0]},
        {"ICD": ["E851", "E85.1"], "Flag": [9, 10], "Phecode": ["008.5", "270"]},
        {"code": ["E85.2", "I10"], "phecode": ["270", ""]},
        {"ICD9": ["101", "102", "103", "104"], "phecode": ["042", "428.21", "428", "428.3"]},
        {"icd10": ["A00"], "phecode": ["428"]},
    ]
    claims = [(f"condition {code}", {"dx2": code}) for code in ("101", "102", "103", "104")]
    for code in ("E850", "E851", "E852", "001", "I10"):
        claims += [(f"nine {code}", {"dx10": code, "dx2": "103"})] * (code != "I10")
        claims += [(f"ten {code}", {"dx10": code, "dx2": "A00"})] * (code != "001")
    claims.append(("condition none", {}))
    for month in range(1, 13):
        day = dict.fromkeys(STAY, f"2018-{month:02}-05")
        claims += [(f"{kind} {month}", day | {"dx2": "103"}) for kind in ("in", "out")]
    claims = claims_of(*claims)
    months = dict.fromkeys(sorted(f"ma{k}" for k in range(1, 13)), "0")
    people = people_of(claims, year=2018, **months).set_index("id")
    for month in range(1, 13):
        people.loc[f"in {month}", f"ma{month}"] = "C"
    part_d = pd.DataFrame({"id": ["out 1", "out 2"], "year": 2018, "DUAL_MO_CNT": [3, 0]})
    how = {"claim_columns": {"diagnoses": "dx*"}, "beneficiary_columns": {"hmo": "ma*"}}
    maps = list(map(pa.table, maps))
    return Built(*quietly(claims, [people.reset_index(), part_d], phecode_map=maps, **how))


def test_the_usual_map_layouts_and_diagnoses_in_mapped_columns(mapped):
    nine, ten, neither = ["008.5", "428"], ["270", "428"], ["428"]
    expected = {"E850": nine, "E851": nine, "E852": neither, "001": neither}
    assert mapped.of("nine", "phecodes") == expected
    assert mapped.of("ten", "phecodes") == {"E850": ten, "E851": ten, "E852": ten, "I10": neither}


def test_heart_failure_is_its_phecode_with_its_children(mapped):
    assert set(mapped.of("condition", "id")) == {"102", "103", "104"}


def test_months_go_by_number(mapped):
    assert mapped.of("in", "id") == {}
    assert len(mapped.of("out", "id")) == 12


def test_a_file_without_the_main_fields_adds_to_the_others(mapped):
    assert [mapped.of("out", "dual")[id] for id in "12"] == [1, 0]


@pytest.fixture(scope="module")
def named(spark):
    """A condition that the user names, under a map with a slip and with PhecodeX's names."""
    phecodes = {"I50.23": "CV_424.2", "I21": "411.2", "N18": "585", "N18.3": "585.33"}
    phecodes |= {"I11.0": "401.21", "J18": "480", "E11": "EM_202"}
    nine = {"038.9": "ID_092.2", "51.692": "MB_286", "101": "042", "102": "250.21"}
    nine |= {"103": "250", "104": "250.3", "105": "500"}
    maps = [pd.DataFrame(each.items(), columns=["code", "phecode"]) for each in (phecodes, nine)]
    lacking = ("I5084", "I21A1 N1830", "I219 I119")
    claims = [(f"lacking {c}", stay | {"diagnoses": c}) for c in lacking for stay in (STAY, AGAIN)]
    claims += [(f"condition {n}", {"diagnoses": str(n)}) for n in range(101, 106)]
    claims += [
        ("slip a", {"diagnoses": "101 0389 51692"}),
        ("principal a", {"principal": "I5023", "diagnoses": "J18;E11"}),
        ("principal b", {"principal": "J18", "diagnoses": "E11 I5023"}),
    ]
    claims = claims_of(*claims)
    with pytest.warns(DacCoxWarning) as caught:
        built = Built(
            *build_cohort(
                claims,
                people_of(claims, age=70).drop(columns="birth"),
                study_end="2018-12-31",
                phecode_map=maps,
                index_phecodes="CV_424,411,42,250.2",
                index_icd9="105",
                claim_columns={"principal": "principal", "diagnoses": "diagnoses"},
            )
        )
    built.warned = " ".join(str(warning.message) for warning in caught)
    return built


def test_the_condition_is_the_phecodes_with_their_children_and_the_codes(named):
    assert set(named.of("condition", "id")) == {"101", "102", "105"}


def test_a_mistyped_row_of_a_map_is_left_out_with_a_warning(named):
    assert "left out: '51.692'" in named.warned
    assert named.of("slip", "phecodes") == {"a": ["042", "ID_092.2"]}


def test_a_named_principal_column_adds_to_a_named_list_of_diagnoses(named):
    assert named.of("principal", "phecodes") == {id: ["480", "CV_424.2", "EM_202"] for id in "ab"}


def test_an_age_needs_a_year(named):
    assert "11 beneficiary rows have an age and no year" in named.notes
    claims = pd.concat([ONE, ONE.assign(id="b")])
    people = people_of(claims, age=70).drop(columns="birth")
    with pytest.raises(DataError, match="2 beneficiaries have several ages and no year"):
        quietly(claims, [people, people.assign(age=71)])


FILTERS = {  # the cells, what is wanted, and those that pass
    "text": (["0389", "389", None], "389", "1"),
    "text for numbers": (["01", "1", "10"], [1], "01"),
    "numbers for text": ([1.0, 2.0, 3.0], "01|3", "02"),
    "letters": (["a ", "b", None], ["A", ""], "02"),
    "PRVDRNUM": (["50010", "050010", "050020"], "50010", "01"),
}


@pytest.fixture(scope="module")
def principal(spark):
    """Only principal diagnoses count, claims are filtered, and the map has one heart failure."""
    passing = {name: cells[int(kept[0])] for name, (cells, _, kept) in FILTERS.items()}
    lists = {"first": ["4280", "486"], "second": ["486", "4280"], "empty": [], "null": None}
    claims = [(f"list {name}", {"diagnoses": codes}) for name, codes in lists.items()]
    for name in ("empty", "null"):  # beside another claim of the stay
        claims += [(f"beside {name}", {"diagnoses": codes}) for codes in (lists[name], ["4280"])]
    for name, (cells, _, _) in FILTERS.items():
        claims += [(f"{name}: {k}", {name: c, "diagnoses": ["4280"]}) for k, c in enumerate(cells)]
    for codes in ("I50810 N1830", "42823"):
        claims += [(f"lacking {codes}", s | {"diagnoses": codes.split()}) for s in (STAY, AGAIN)]
    claims = claims_of(*claims, **passing)
    where = {name.upper(): wanted for name, (_, wanted, _) in FILTERS.items()}
    where["hospital"] = where.pop("PRVDRNUM")
    return Built(
        *quietly(
            pa.Table.from_pandas(claims),
            people_of(claims),
            index_position="principal",
            claim_columns={"principal": "diagnoses"},
            phecode_map=pd.DataFrame(
                {"code": ["I50.23", "486"], "phecode": ["428.3", "480"], "flag": [10, 9]}
            ),
            where=where,
        )
    )


def test_the_principal_diagnosis_is_the_first_of_a_list(principal):
    assert principal.of("list", "phecodes") == {"first": ["428", "480"]}
    assert principal.of("beside", "phecodes") == {"empty": ["428"], "null": ["428"]}


@pytest.mark.parametrize("name", FILTERS)
def test_a_filter_matches_text_as_text_and_numbers_as_numbers(principal, name):
    """A provider number matches with or without its leading zero."""
    assert set(principal.of(f"{name}:", "id")) == set(FILTERS[name][2])


@pytest.mark.parametrize(
    ("cohort", "expected"),
    [
        # Heart failure needs no parent code in the map, in either version of ICD or of the map.
        ("principal", {"I50810 N1830": ["428"], "42823": ["428"]}),
        # Any other ICD-10 code follows its nearest parent, and never a sibling.
        (
            "named",
            {"I5084": ["CV_424"], "I21A1 N1830": ["411.2", "585.33"], "I219 I119": ["411.2"]},
        ),
    ],
)
def test_a_code_that_the_map_lacks_counts(spark, request, cohort, expected):
    built = request.getfixturevalue(cohort)
    assert built.of("lacking", "phecodes") == expected
    assert built.of("lacking", "time") == dict.fromkeys(expected, 10)
    assert "not in the map, and count under" in built.notes
    assert "has no ICD" not in built.notes


def test_a_condition_with_no_code_in_the_claims_version_is_warned_of(spark):
    claims = claims_of(*(("a", {"diagnoses": code}) for code in ["486"] * 3 + ["J189"] * 2))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "2 of 5 diagnoses are ICD-10")  # which spares the rest
        with pytest.raises(DacCoxWarning):
            build_cohort(claims, people_of(claims), study_end="2018-03-31", index_icd9="486")


MAP = pd.DataFrame({"ICD9": ["101"], "phecode": ["428"]})
PERSON = people_of(ONE)
PART_D = pd.DataFrame({"id": ["a"], "year": 2018, "DUAL_MO_CNT": 0})
UNKNOWN = pd.DataFrame({"BENE_ID": ["a"], "admit": "2018-03-01"})


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"claims": UNKNOWN}, "claim_columns=.*admitted.*COLUMN.*discharged.*COLUMN"),
        ({"claim_columns": {"admited": "when"}}, "Did you mean 'admitted'"),
        ({"claims": UNKNOWN, "claim_columns": {"admitted": "admt"}}, "admt"),
        (
            {"people": PERSON.assign(**monthly("ma", "0" * 11)), "beneficiary_columns": "hmo=ma*"},
            "11 monthly columns",
        ),
        ({"people": PART_D}, "recognized as birth or death or sex or race"),
        ({"people": [PERSON, PART_D], "beneficiary_columns": {"hmo": "ma"}}, "no column 'ma'"),
        (
            {"phecode_map": pa.table({"ICD9": [38.9, 428.1], "PheCode": ["038", "428.2"]})},
            r"lost their zeros.*38\.9",
        ),
        (
            {"phecode_map": pa.table({"code": ["428", "I50"], "phecode": ["428"] * 2})},
            "vocabulary_id",
        ),
        ({"phecode_map": MAP, "index_phecodes": "250"}, "no phecode '250'"),
        ({"phecode_map": MAP, "index_icd9": "I50"}, "index_icd9= takes"),
        ({"index_phecodes": "428"}, "needs phecode_map="),
    ],
)
def test_an_unknown_layout_a_damaged_map_or_an_unknown_condition_is_refused(
    spark, keywords, message
):
    with pytest.raises(DataError, match=message):
        quietly(**{"claims": ONE, "people": PERSON} | keywords)


def test_a_file_with_some_of_a_beneficiarys_main_fields_must_have_them_all(spark, tmp_path):
    PERSON.to_csv(tmp_path / "a.csv", index=False)
    PERSON.drop(columns="race").to_csv(tmp_path / "b.csv", index=False)
    with pytest.raises(DataError, match=r"in \S*b\.csv is recognized as race"):
        quietly(ONE, tmp_path)
