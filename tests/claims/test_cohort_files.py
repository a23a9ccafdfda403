"""From files in each layout to the written cohort."""

import datetime
import io
import subprocess
import sys
import warnings

import pandas as pd
import pytest

from spark_daccox import DacCoxWarning, DataError
from spark_daccox.claims import build_cohort
from spark_daccox.cli import main

SYNPUF_CLAIMS = (
    "DESYNPUF_ID,CLM_ADMSN_DT,NCH_BENE_DSCHRG_DT,ADMTNG_ICD9_DGNS_CD,ICD9_DGNS_CD_1,ICD9_DGNS_CD_2\n"
    "00A,20090301,20090305,,0389,4280\n"
    "00B,20090301,20090305,4280,486,\n"
)
SYNPUF_PEOPLE = (
    "DESYNPUF_ID,BENE_BIRTH_DT,BENE_DEATH_DT,BENE_SEX_IDENT_CD,BENE_RACE_CD\n00A,19300301,,1,5\n"
)


def table(text):
    return pd.read_csv(io.StringIO(text), dtype=str)


def monthly(pattern, letters):
    return {pattern.format(k): letter for k, letter in enumerate(letters, 1)}


def test_yearly_files_in_different_layouts_become_one_cohort(spark, tmp_path, capsys):
    files = {
        # Old MedPAR: days of the year, a nursing stay, and two claims that cannot be used.
        "claims/2014.csv": "BENE_ID,ADMSNDT,DSCHRGDT,DSTNTNCD,SSLSSNF,DGNSCD1,DGNSCD2,DGNSCD3\n"
        "1,2014350,2014354,2,S,0389,4280,25000\n"
        "1,2014354,2014360,3,S,25040,E850,\n"
        "1,2014360,2014364,1,N,4280,,\n"
        "1,2014364,2014362,1,S,4280,,\n"
        ",2014350,2014354,1,S,4280,,\n",
        # RIF: an interim claim without a discharge date, and ICD-10.
        "claims/2015.csv": "BENE_ID|CLM_ADMSN_DT|CLM_THRU_DT|NCH_BENE_DSCHRG_DT|"
        "PTNT_DSCHRG_STUS_CD|PRNCPAL_DGNS_CD|ICD_DGNS_CD1|ICD_DGNS_CD2\n"
        "1|05-Jan-2015|08-Jan-2015|08-Jan-2015|01|4280|4280|\n"
        "2|20-Oct-2015|31-Oct-2015||30|I509|I509|E850\n"
        "2|20-Oct-2015|04-Nov-2015|04-Nov-2015|01|C787|C787|I50810\n",
        "map.csv": "vocabulary_id,code,phecode\nICD9CM,428.0,428.1\nICD9CM,038.9,38\n"
        "ICD9CM,250.00,250.2\nICD9CM,250.40,250.22\nICD9CM,E850,965\nICD10CM,E85.0,270.33\n"
        "ICD10CM,I50.9,428.1\nICD10CM,C78.7,198.4\nICD10CM,C78.7,198\n",
        "areas.csv": "ZCTA5;year;pct.poor;region\n2138;2014;0,25;east\n2138;2015;0,5;east\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    old = {"BENE_ID": 1, "RFRNC_YR": 2014, "BENE_DOB": "12/27/1934", "DEATH_DT": None, "SEX": 1}
    old |= {"RACE": 2, "BENE_ZIP": 21381234, **monthly("BUYIN{}", "3" * 11 + "C")}
    old |= monthly("HMOIND{}", "0" * 12)
    new = {
        "BENE_ENROLLMT_REF_YR": 2015,
        "BENE_DEATH_DT": None,
        **monthly("HMO_IND_{:02d}", "0" * 12),
    }
    new |= monthly("MDCR_ENTLMT_BUYIN_IND_{:02d}", "3" * 12)
    new |= monthly("DUAL_STUS_CD_{:02d}", ["02"] * 10 + ["NA"] * 2)
    people = pd.DataFrame(
        {"BENE_ID": [1, 2], "BENE_BIRTH_DT": ["1934-12-27", "1940-11-04"], "SEX_IDENT_CD": [1, 2]}
    ).assign(BENE_RACE_CD=[2, 4], ZIP_CD=["99501", "10001"], **new)
    pd.DataFrame([old]).to_csv(tmp_path / "mbsf2014.csv", index=False)
    people.to_csv(tmp_path / "mbsf2015.csv", index=False)
    paths = {"claims": "claims", "beneficiaries": "mbsf*", "phecode-map": "map.csv"}
    paths |= {"areas": "areas.csv", "output": "cohort"}
    command = ["cohort", "--study-end=2015-11-30", *(f"--{k}={tmp_path / paths[k]}" for k in paths)]

    assert main(command) == 0

    printed, warned = capsys.readouterr()
    # Patient 1 is a day short of 80. Charlson: heart failure 1, and complicated diabetes 2.
    # Patient 2 is 75 that day. Charlson: heart failure 1, and metastasis 6.
    cohort = pd.read_parquet(tmp_path / "cohort").sort_values("id", ignore_index=True)
    expected = {
        "id": ["1", "2"],
        "index_date": [datetime.date(2014, 12, 26), datetime.date(2015, 11, 4)],
        "time": [10.0, 26.0],
        "event": [1, 0],
        "outcome": ["readmission", "censored"],
        "age": [79, 75],
        "sex": ["male", "female"],
        "race": ["black", "other"],
        "year": [2014, 2015],
        "month": [12, 11],
        "charlson": [3, 7],
        "phecodes": [
            ["038", "250.2", "250.22", "428.1", "965"],
            ["198", "198.4", "270.33", "428", "428.1"],
        ],
        "zip": ["02138", "10001"],
        "dual": [1, 0],
        "pct.poor": [0.25, None],
        "region": ["east", None],
    }
    cohort["phecodes"] = cohort["phecodes"].map(list)
    pd.testing.assert_frame_equal(cohort, pd.DataFrame(expected), check_dtype=False)
    said = [line[9:] for line in warned.splitlines() if line.startswith("warning: ")]
    for start in (
        "Used 5 of 8 claims: 1 are skilled nursing stays, 1 have no id, 1 end before they begin.",
        "1 of 2 patients have no row in the area table",
    ):
        assert any(message.startswith(start) for message in said), said
        assert start in (tmp_path / "cohort/_notes.txt").read_text()
    assert len(said) == 2
    attrition = pd.read_csv(tmp_path / "cohort/_attrition.csv")
    assert attrition["remaining"].tolist() == [2] * 8
    assert all(rule in printed for rule in attrition["rule"])
    assert "n = 2" in (tmp_path / "cohort/_attrition.svg").read_text()
    assert main(command) == 2
    assert "--overwrite" in capsys.readouterr().err


def on_spark(spark, frame):
    """Rows in SQL, which no Python worker has to send again for each job."""
    rows = ", ".join(str(tuple(row)) for row in frame.fillna("").to_numpy().tolist())
    return spark.sql(f"VALUES {rows}").toDF(*frame)


def test_desynpuf_frames_and_a_mapped_layout(spark):
    claims = on_spark(spark, table(SYNPUF_CLAIMS + "A,20070301,20070305,,4280,\n"))
    people = pd.DataFrame(
        {
            "pat.id": ["00A", "00B"],
            "born": ["04/03/1930", "25/12/1930"],
            "died": ["01/04/2009", None],
        }
    ).assign(sex=["M", "F"], race=["Hispanic", "White"])
    people = on_spark(spark, people).repartition(2)
    mapping = {"id": "pat.id", "birth": "born", "death": "died"}

    with pytest.warns(DacCoxWarning) as caught:
        cohort, attrition = build_cohort(
            claims, people, study_end="2009-12-31", beneficiary_columns=mapping, date_order="dmy"
        )

    (row,) = cohort.collect()  # The admitting diagnosis of 00B is not a discharge diagnosis.
    assert (row.id, row.time, row.outcome, row.age) == ("00A", 27, "death", 79)
    assert (row.sex, row.race, row.phecodes) == ("male", "other", ["038", "428"])
    assert cohort.columns[-1] == "phecodes"
    assert not attrition["rule"].str.contains("fee-for-service").any()
    said = " ".join(str(warning.message) for warning in caught)
    assert "fee-for-service rule was not applied" in said
    assert "No claim ends in 2008" in said
    assert "1 of 2 patients have no beneficiary record" in said
    assert "The last claim ends in 2009-03" in said
    assert any("Used 3 of 3 claims" in note for note in attrition.attrs["notes"])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("claims", "people", "keywords", "message"),
    [
        ({"CLM_ADMSN_DT": ["20090301", "20090231"]}, {}, {}, "CLM_ADMSN_DT.*20090231"),
        ({"CLM_ADMSN_DT": "03/01/2009"}, {}, {}, "CLM_ADMSN_DT.*date_order="),
        ({"status": "dead"}, {}, {}, "'status'.*2 of 2 rows.*'dead'"),
        ({"DESYNPUF_ID": None}, {}, {}, "Used 0 of 2 claims: 2 have no id"),
        ({}, monthly("HMO_IND_{:02d}", "0" * 12), {}, "1 of 1 rows have no year"),
        ({}, {}, {"areas": pd.DataFrame({"zip": ["1"]})}, "joined by ZIP code"),
        ({}, {"zip": "1"}, {"areas": pd.DataFrame({"zip": ["01", "1"]})}, "repeats a ZIP.*00001"),
        ({}, {"zip": "1"}, {"areas": pd.DataFrame({"zip": ["1"], "Age": [4]})}, "'Age'.*Rename"),
        (
            {},
            {"zip": "1"},
            {"areas": pd.DataFrame({"zip": ["1", "2", "3"], "income": ["1", "2", "(X)"]})},
            r"income.*\(X\)",
        ),
        ({}, {}, {"window": 0}, "window="),
        ({}, {}, {"study_end": "12/31/2009"}, "study_end= takes a date"),
        ({}, {}, {"study_end": None}, "Give study_end="),
    ],
)
def test_bad_input_is_refused(spark, claims, people, keywords, message):
    claims, people = table(SYNPUF_CLAIMS).assign(**claims), table(SYNPUF_PEOPLE).assign(**people)
    with pytest.raises(DataError, match=message):
        build_cohort(claims, people, **{"study_end": "2009-03-31", **keywords})


@pytest.mark.filterwarnings("ignore", "always:The fee-for-service rule")
@pytest.mark.parametrize(
    "later",
    [SYNPUF_CLAIMS + "00C,20090301,20090305,,4280,\n", SYNPUF_CLAIMS.replace("0305", "0399")],
)
def test_rows_that_change_after_their_check_are_refused(spark, tmp_path, monkeypatch, later):
    path = tmp_path / "claims.csv"
    path.write_text(SYNPUF_CLAIMS)
    names = list(table(SYNPUF_CLAIMS))

    def read(batches):
        yield from (pd.read_csv(path, dtype=str, na_filter=False) for _ in batches)

    claims = spark.range(1, numPartitions=1).mapInPandas(read, " string, ".join(names) + " string")
    # That warning comes once the rows have been checked.
    monkeypatch.setattr(warnings, "showwarning", lambda *_: path.write_text(later))
    with pytest.raises(DataError, match="The input changed"):
        build_cohort(claims, table(SYNPUF_PEOPLE), study_end="2009-03-31")


@pytest.mark.slow
def test_the_flags_need_no_pyspark():
    code = "import sys, spark_daccox.claims, spark_daccox.cli; sys.exit('pyspark' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
