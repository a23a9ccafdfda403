"""From inpatient claims to a readmission cohort."""

from __future__ import annotations

import datetime
from collections.abc import Mapping, Sequence
from typing import Literal, NoReturn, cast

import pandas as pd

from spark_daccox.claims.attrition import plot_attrition
from spark_daccox.claims.options import CohortOptions, Rules
from spark_daccox.errors import DataError, worded, wording
from spark_daccox.options import Names, PathLike, SparkDataFrame, TableLike
from spark_daccox.support import settings
from spark_daccox.support.session import is_spark_frame, running_session
from spark_daccox.support.settings import Keywords

__all__ = ["build_cohort", "plot_attrition"]


@wording(Keywords(CohortOptions))
@settings.with_help(CohortOptions)
def build_cohort(
    claims: TableLike | Sequence[TableLike],
    beneficiaries: TableLike | Sequence[TableLike],
    *,
    study_end: datetime.date | str | None = None,
    window: int = 30,
    readmission: Literal["same-cause", "all-cause"] = "same-cause",
    index_phecodes: Names = (),
    index_icd9: Names = (),
    index_icd10: Names = (),
    index_position: Literal["any", "principal"] = "any",
    facilities: Literal["acute", "all"] = "acute",
    look_back: int = 0,
    min_age: int | None = None,
    where: Mapping[str, object] | str | None = None,
    keep: Names = (),
    phecode_map: TableLike | Sequence[TableLike] | None = None,
    areas: TableLike | Sequence[TableLike] | None = None,
    claim_columns: Mapping[str, Names] | str | None = None,
    beneficiary_columns: Mapping[str, Names] | str | None = None,
    area_columns: Mapping[str, Names] | str | None = None,
    date_order: Literal["mdy", "dmy"] | None = None,
    decimal: Literal["point", "comma"] | None = None,
    encoding: str | None = None,
    format: str | None = None,
    layout: PathLike | Sequence[PathLike] = (),
    hide_small_counts: bool = False,
    quiet: bool = False,
    **unknown: NoReturn,
) -> tuple[SparkDataFrame, pd.DataFrame]:
    """A readmission cohort, with one row per patient, and its attrition table.

    It needs a running Spark session, and `study_end`. `attrition.attrs["notes"]` counts the claims
    set aside and holds every warning. Here one patient returns with heart failure after ten days:

    >>> import pandas as pd
    >>> from pyspark.sql import SparkSession
    >>> from spark_daccox.claims import build_cohort
    >>> spark = SparkSession.builder.getOrCreate()
    >>> claims = pd.DataFrame({"BENE_ID": "a", "ICD9_DGNS_CD_1": ["4280", "4280"]})
    >>> claims["CLM_ADMSN_DT"] = ["2009-03-01", "2009-03-15"]
    >>> claims["NCH_BENE_DSCHRG_DT"] = ["2009-03-05", "2009-03-20"]
    >>> people = pd.DataFrame({"BENE_ID": ["a"], "BENE_BIRTH_DT": ["1930-01-01"]})
    >>> people = people.assign(BENE_DEATH_DT="", BENE_SEX_IDENT_CD="2", BENE_RACE_CD="1")
    >>> cohort, attrition = build_cohort(claims, people, study_end="2009-12-31")
    >>> [(int(row.time), int(row.event)) for row in cohort.collect()]
    [(10, 1)]
    """
    rules = settings.build(Rules, settings.keywords(Rules, locals()))
    spark = (
        cast(SparkDataFrame, claims).sparkSession if is_spark_frame(claims) else running_session()
    )
    if spark is None:
        raise DataError(
            "build_cohort returns a Spark DataFrame, and no Spark session is running. "
            "Call SparkSession.builder.getOrCreate() first, or use `daccox cohort`."
        )
    from spark_daccox.claims.cohort import build
    from spark_daccox.engines.frames import session_engine

    with session_engine(spark, "the cohort", rules.quiet) as engine:
        cohort = build(engine, claims, beneficiaries, areas, phecode_map, rules)
    cohort.attrition.attrs["notes"] = [str(worded(line)) for line in cohort.notes.lines]
    return cohort.patients, cohort.attrition
