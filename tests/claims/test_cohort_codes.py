"""Diagnosis codes, phecode maps and layouts, without Spark."""

from collections import Counter

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from spark_daccox import DacCoxWarning, DataError
from spark_daccox.claims import codes as charlson
from spark_daccox.claims import layouts, notes, records
from spark_daccox.claims.codes import Codebook, read_phecode_map
from spark_daccox.claims.fields import FieldReader
from spark_daccox.claims.options import Rules
from spark_daccox.support import settings


def codebook(phecode_map=None, **keywords):
    return Codebook.of(settings.build(Rules, {"study_end": "2020-01-01", **keywords}), phecode_map)


def recognized(layout, names, mapping=None):
    return layout.recognize([(names, "")], mapping or {})[0]


def read_map(**columns):
    return read_phecode_map([(pa.table(columns), recognized(layouts.PHECODE_MAP, list(columns)))])


def clean(mapping=None, options=None, **columns):
    claims = pa.table(pd.DataFrame({"id": "1", "admitted": "2010-01-01", **columns}))
    rules = settings.build(Rules, {"study_end": "2020-01-01", **(options or {})})
    found = recognized(layouts.CLAIMS, claims.column_names, mapping)
    found |= records.named_columns(rules, claims.column_names, found)
    fields = FieldReader(claims, found, {})
    return records.clean_claims(fields, codebook(), rules).to_pydict(), fields.audit


def index_of(codes, version):
    bits = np.bitwise_or.reduce([charlson.disease_bits(code, version) for code in codes])
    return sum(weight for mask, bit, weight in charlson.charlson_terms() if bits & mask == bit)


@pytest.mark.slow
@pytest.mark.parametrize("version", [9, 10])
def test_charlson_agrees_with_pycomorb(version):
    pycomorb = pytest.importorskip("pycomorb")
    if version == 9:
        codes = [f"{n:05d}" for n in range(100_000)] + [f"V{n:03d}" for n in range(1000)]
    else:
        codes = [f"{letter}{n:03d}" for letter in "ABCDEFGHIJKLMNPQRSTZ" for n in range(1000)]
    # Every code alone, then stays of several diseases, where the severer forms must prevail.
    rng = np.random.default_rng(0)
    by_disease = {}
    for code in codes:
        by_disease.setdefault(charlson.disease_bits(code, version), []).append(code)
    stays = [[code] for code in codes]
    for _ in range(500):
        chosen = [group for group in by_disease.values() if rng.random() < 0.3]
        stays.append([codes[0], *(group[rng.integers(len(group))] for group in chosen)])
    long = pd.DataFrame([(k, code, 40) for k, stay in enumerate(stays) for code in stay])

    theirs = pycomorb.comorbidity(
        "charlson",
        long.set_axis(["id", "code", "age"], axis=1),
        icd_version=f"icd{version}",
        implementation="quan",
    )

    theirs = theirs.set_index("id").sort_index()["Charlson Comorbidity Index"].tolist()
    differ = [s for s, score in zip(stays, theirs, strict=True) if index_of(s, version) != score]
    assert differ == []


def test_a_claim_has_one_icd_version():
    got, _ = clean(
        discharged=["2015-09-30", "2015-10-01", "2010-01-02", "2016-01-01"],
        diagnoses=["E850 V451", "E850 V451", "e85.0 I50.9", "V451 428.0"],
    )

    assert got["codes"] == [["E850", "V45"], ["E85", "V45-icd10"], ["E85", "I50"], ["V45", "428"]]
    assert got["condition"] == [False, False, True, True]
    assert [bool(bits & charlson.BIT["renal"]) for bits in got["diseases"]] == [1, 0, 0, 1]


def test_diagnoses_in_lists_and_in_mapped_columns():
    listed, _ = clean(discharged="2010-01-02", diagnoses=[["4280", "486"], [], None])
    mapped, _ = clean(
        {"diagnoses": "dx*"}, discharged="2010-01-02", dx10=["486", None], dx2=["4280", None]
    )

    assert listed["codes"] == [["428", "486"], [], []]
    assert mapped["codes"] == [["428", "486"], []]


def test_a_stacked_table_fills_each_field_from_either_name():
    got, _ = clean(
        DSCHRG_DT=["2010-01-02", None],
        DSCHRGDT=[None, "2010003"],
        DGNS_1_CD=["486", None],
        DGNSCD1=[None, "4280"],
    )

    assert [date.day for date in got["discharged"]] == [2, 3]
    assert got["codes"] == [["486"], ["428"]]


@pytest.mark.parametrize(
    ("names", "mapping", "message"),
    [
        (["BENE_ID", "when"], {}, "--claim-columns admitted=COLUMN,discharged=COLUMN"),
        (["BENE_ID"], {"admited": "when"}, "Did you mean 'admitted'"),
        (["BENE_ID", "admit"], {"admitted": "admt"}, "admt"),
    ],
)
def test_an_unknown_layout_is_refused(names, mapping, message):
    with pytest.raises(DataError, match=message):
        recognized(layouts.CLAIMS, names, mapping)


def test_months_go_by_number_and_all_are_needed():
    names = ["id", "birth", "death", "sex", "race", *sorted(f"ma{k}" for k in range(1, 13))]

    found = recognized(layouts.BENEFICIARIES, names, {"hmo": "ma*"})

    assert found["hmo"] == [f"ma{k}" for k in range(1, 13)]
    with pytest.raises(DataError, match="11 monthly columns"):
        recognized(layouts.BENEFICIARIES, names[:-1], {"hmo": "ma*"})


def test_the_usual_map_layouts():
    nine, ten = {(9, "E850"): ("008.5",)}, {(10, "E850"): ("270",)}

    assert read_map(ICD9=["E850", "001"], PheCode=["8.50", None]) == nine
    assert read_map(icd10cm=["E85.0"], phecode=[270.0]) == ten
    assert read_map(ICD=["E850", "E85.0"], Flag=[9, 10], Phecode=["008.5", "270"]) == nine | ten
    assert read_map(code=["E85.0", "I50"], phecode=["270", ""]) == ten


def test_a_damaged_or_ambiguous_map_is_refused():
    with pytest.raises(DataError, match=r"lost their zeros.*38\.9"):
        read_map(ICD9=[38.9, 428.1], PheCode=["038", "428.2"])
    with pytest.raises(DataError, match="vocabulary_id"):
        read_map(code=["428", "I50"], phecode=["428", "428"])


def test_the_condition_is_a_phecode_with_its_children():
    phecodes = {(9, "1"): ("042",), (9, "2"): ("428.21",), (9, "3"): ("428",), (9, "4"): ("428.3",)}

    def condition(**keywords):
        book = codebook(phecodes, **keywords)
        return [code for code in "1234" if book.is_condition(code, 9)]

    assert condition() == ["2", "3", "4"]
    assert condition(index_phecodes="42") == ["1"]
    assert condition(index_phecodes="428.2", index_icd9="1") == ["1", "2"]
    with pytest.raises(DataError, match="no phecode '250'"):
        condition(index_phecodes="250")
    with pytest.raises(DataError, match="--index-icd9 takes"):
        condition(index_icd9="I50")
    with pytest.raises(DataError, match="needs --phecode-map"):
        codebook(index_phecodes="428")


def test_a_condition_with_no_code_in_the_claims_version_is_warned_of():
    seen = Counter({(9, "486"): 3, (10, "J189"): 2})
    with pytest.warns(DacCoxWarning, match="2 of 5 diagnoses are ICD-10"):
        notes.on_diagnoses(notes.Notes(), seen, codebook(index_icd9="486"))


def test_a_mistyped_row_of_a_map_is_left_out_with_a_warning():
    with pytest.warns(DacCoxWarning, match=r"left out: '51\.692'"):
        found = read_map(ICD9=["038.9", "51.692"], phecode=["ID_092.2", "MB_286"])
    assert found == {(9, "0389"): ("ID_092.2",)}


@pytest.mark.parametrize(
    ("column", "kinds"),
    [
        ("PRVDR_NUM", {"ACUTE": "010001 10001 450899 A01300 051399 3900MB 39T0AB 02013F"}),
        ("PRVDR_NUM", {"LONG_TERM": "012000 012299", "REHABILITATION": "013025 013099 01R301"}),
        ("PRVDR_NUM", {"PSYCHIATRIC": "014000 014499 01m301", "NURSING": "015000 016499 01U001"}),
        ("PRVDR_NUM", {"OTHER": "010900 011299 011400 013024 013300 011990 016500"}),
        ("SPCLUNIT", {"REHABILITATION": "R T", "PSYCHIATRIC": "M S", "NURSING": "U W Y Z"}),
        ("SSLSSNF", {"ACUTE": "S", "LONG_TERM": "L", "NURSING": "N"}),
        ("NCH_CLM_TYPE_CD", {"ACUTE": "60 64", "NURSING": "20 30", "NOT_INPATIENT": "10 40 50 71"}),
    ],
)
def test_kinds_of_facility(column, kinds):
    pairs = [(cell, getattr(records, k)) for k, cells in kinds.items() for cell in cells.split()]
    cells, expected = zip(*pairs, strict=True)
    table = pa.table(dict.fromkeys([column, "id", "admitted", "discharged", "diagnoses"], cells))
    fields = FieldReader(table, recognized(layouts.CLAIMS, table.column_names), {})
    assert tuple(records.kinds_of_facility(fields)[0]) == expected


def test_medpar_without_special_units_may_hide_one_under_an_acute_number():
    columns = {"discharged": "2010-01-02", "diagnoses": "486", "PRVDRNUM": ["010001", "011301"]}
    rif, _ = clean(**columns)
    medpar, _ = clean(**columns, SSLSSNF=["S", "L"])
    whole, _ = clean(**columns, SSLSSNF=["S", "L"], SPCLUNIT=None)

    assert rif["may_not_be_acute"] == whole["may_not_be_acute"] == [False, False]
    assert medpar["may_not_be_acute"] == [True, True]


def test_the_principal_diagnosis_is_the_first_of_a_list_or_of_the_columns_that_hold_it():
    lists = [["4280", "486"], ["486", "4280"], []]
    options = {"index_position": "principal"}
    listed, _ = clean({"principal": "diagnoses"}, options, discharged="2010-01-02", diagnoses=lists)
    stacked, _ = clean(
        options=options,
        discharged="2010-01-02",
        PRNCPAL_DGNS_CD=["486", None, None],
        ICD_DGNS_CD1=["4280", "4280", None],
        ICD_DGNS_CD2="4280",
    )

    assert listed["condition"] == [True, False, False]
    assert stacked["condition"] == [False, True, False]


@pytest.mark.parametrize(
    ("cells", "wanted", "passing"),
    [
        (["0389", "389", None], "389", [1]),
        (["01", "1", "10"], [1], [0, 1]),
        ([1.0, 2.0, 3.0], "01|3", [0, 2]),
        (["a ", "b", None], ["A", ""], [0, 2]),
    ],
)
def test_a_filter_matches_text_as_text_and_numbers_as_numbers(cells, wanted, passing):
    columns = {"id": list("012"), "discharged": "2010-01-02", "diagnoses": "486", "x": cells}
    got, _ = clean(options={"where": {"X": wanted}}, **columns)
    assert got["id"] == list(map(str, passing))


def test_a_filter_takes_a_provider_number_with_or_without_its_leading_zero():
    columns = {"id": list("012"), "discharged": "2010-01-02", "diagnoses": "486"}
    numbers = ["50010", "050010", "050020"]
    got, _ = clean(options={"where": {"hospital": "50010"}}, PRVDRNUM=numbers, **columns)
    assert got["id"] == ["0", "1"]


def test_a_file_with_some_of_a_beneficiarys_main_fields_must_have_them_all():
    whole, part_d = ["id", "birth", "death", "sex", "race"], ["id", "year", "DUAL_MO_CNT"]

    _, added = layouts.BENEFICIARIES.recognize([(whole, ""), (part_d, "")], {})

    assert added["dual"] == ["DUAL_MO_CNT"]
    with pytest.raises(DataError, match="in b is recognized as race"):
        layouts.BENEFICIARIES.recognize([(whole, " in a"), (whole[:-1], " in b")], {})
    with pytest.raises(DataError, match="recognized as birth or death or sex or race"):
        layouts.BENEFICIARIES.recognize([(part_d, "")], {})
    with pytest.raises(DataError, match="no column 'ma'"):
        layouts.BENEFICIARIES.recognize([(whole, ""), (part_d, "")], {"hmo": "ma"})
