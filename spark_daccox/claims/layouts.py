"""Which column holds what: the layouts of CMS's files, and the user's own mapping."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from spark_daccox.errors import DataError
from spark_daccox.io.names import describe_columns, find_column, match_columns
from spark_daccox.support.settings import flag, suggestion

FieldColumns = dict[str, list[str]]  # field -> its columns; one that the table lacks is absent
ColumnMapping = Mapping[str, str | Sequence[str]]  # the user's: field -> names or patterns

_MONTH = "JAN|FEB|MAR|APR|MAY|JUN|JUL|AUG|SEPT?|OCT|NOV|DEC"


@dataclass(frozen=True)
class Field:
    """`known` lists a field's names in known layouts, best first, as regular expressions."""

    known: str
    required: bool = False
    width: Literal["one", "many", "monthly"] = "one"
    holds: str = ""  # what a coded field may hold, for the message that refuses anything else
    unless: str = ""  # a field that makes this one no longer required
    by_own_name: bool = True  # false if a column of that name is likely to hold other codes


@dataclass(frozen=True)
class Layout:
    what: str
    option: str | None  # the option that maps other names
    fields: Mapping[str, Field]
    # A file that has none of these may add to the others, and needs only the other required ones.
    main_fields: frozenset[str] = frozenset()

    def recognize(
        self, tables: Sequence[tuple[Sequence[str], str]], mapping: ColumnMapping
    ) -> list[FieldColumns]:
        """For each table's names, and the words that say where it is."""
        for name in mapping:
            if name not in self.fields:
                raise DataError(
                    f"{flag(self.option or '')} has no field {name!r}."
                    f"{suggestion(name, self.fields)} The fields are {', '.join(self.fields)}."
                )
        found: list[FieldColumns] = [{} for _ in tables]
        for name, field in self.fields.items():
            each = self._columns(name, [names for names, _ in tables], mapping)
            for fields, columns, (_, where) in zip(found, each, tables, strict=True):
                if field.width == "monthly" and len(columns) % 12:
                    raise DataError(
                        f"The {self.what}{where} have {len(columns)} monthly columns for {name} "
                        f"({columns[0]!r} is one), not 12. Keep all twelve months in the files."
                    )
                fields |= {name: columns} if columns else {}
        has_main = any(self.main_fields & set(fields) for fields in found)
        for fields, (names, where) in zip(found, tables, strict=True):
            only_adds = has_main and not self.main_fields & set(fields)
            self._require({*fields, *(self.main_fields if only_adds else ())}, names, where)
        return found

    def _columns(
        self, field: str, tables: list[Sequence[str]], mapping: ColumnMapping
    ) -> list[list[str]]:
        """Where files add to one another, a mapped column need only be in some of them."""
        found = [_known(self.fields[field], field, names) for names in tables]
        refusals = []
        for place, names in enumerate(tables if field in mapping else ()):
            try:
                found[place] = self._mapped(field, mapping[field], names)
            except DataError as error:
                refusals.append(error)
        if len(refusals) >= (len(tables) if self.main_fields else 1):
            raise refusals[0]
        return found

    def _require(self, have: set[str], names: Sequence[str], where: str) -> None:
        lacking = [n for n, f in self.fields.items() if f.required and not {n, f.unless} & have]
        if lacking:
            pairs = ",".join(f"{name}=COLUMN" for name in lacking)
            how = f"with {flag(self.option)} {pairs}" if self.option else " and ".join(lacking)
            raise DataError(
                f"No column of the {self.what}{where} is recognized as {' or '.join(lacking)}. "
                f"{describe_columns(list(names))} Check the path, or name the columns {how}."
            )

    def _mapped(self, field: str, wanted: str | Sequence[str], names: Sequence[str]) -> list[str]:
        role = f"{flag(self.option or '')} {field}"
        if wanted == "":  # the user says that the table lacks it
            return []
        if self.fields[field].width == "one":
            return [find_column(str(wanted), names, role)]
        if not isinstance(wanted, (list, tuple)):
            wanted = [str(wanted)] if wanted in names else str(wanted).split()
        columns: list[str] = []
        for item in map(str, wanted):
            matches = _by_number(match_columns(item, names)) if set(item) & set("*?") else []
            columns += matches or [find_column(item, names, role)]
        return list(dict.fromkeys(columns))


def _known(field: Field, own_name: str, names: Sequence[str]) -> list[str]:
    """All known names: a table stacked from several years may fill a different one in each."""

    def matching(pattern: str) -> list[str]:
        return _by_number([n for n in names if re.fullmatch(pattern, n.strip(), re.IGNORECASE)])

    found = [name for known in field.known.split() for name in matching(f"(MEDPAR_)?({known})")]
    return list(dict.fromkeys(found)) or (matching(own_name) if field.by_own_name else [])


def _by_number(columns: list[str]) -> list[str]:
    """HMO2 before HMO10, and HMO_JAN before HMO_APR. Other names keep the file's order."""
    found = {name: re.search(rf"_({_MONTH})(_|$)", name.upper()) for name in columns}
    months = {name: _MONTH.index(month[1]) for name, month in found.items() if month}
    if len(months) == len(columns):
        columns = sorted(columns, key=months.__getitem__)
    return sorted(columns, key=lambda name: [int(run) for run in re.findall(r"\d+", name)])


_ID = Field("BENE_ID DESYNPUF_ID DESY_SORT_KEY DSYSRTKY", required=True)

CLAIMS = Layout(
    "claims",
    "claim_columns",
    {
        "id": _ID,
        "admitted": Field("CLM_ADMSN_DT ADMSN_DT ADMSNDT", required=True),
        "discharged": Field("NCH_BENE_DSCHRG_DT DSCHRG_DT DSCHRGDT BENE_DSCHRG_DT", required=True),
        "diagnoses": Field(
            r"ICD9_DGNS_CD_\d+ PRNCPAL_DGNS_CD|ICD_DGNS_CD\d+ DGNS_\d+_CD DGNS_?CD_?\d+",
            required=True,
            width="many",
        ),
        "principal": Field(
            "PRNCPAL_DGNS_CD ICD9_DGNS_CD_0?1 ICD_DGNS_CD0?1 DGNS_0?1_CD DGNS_?CD_?0?1"
        ),
        "status": Field(
            "PTNT_DSCHRG_STUS_CD DSCHRG_DSTNTN_CD STUS_CD DSTNTNCD",
            holds="CMS's discharge status, a number such as 01 (home), 02 (transfer) or 20 (died)",
        ),
        "vital_status": Field(
            "BENE_DSCHRG_STUS_CD DSCHRGCD NCH_PTNT_STATUS_IND_CD PTNTSTUS",
            holds="A (discharged alive), B (died) or C (still a patient)",
            by_own_name=False,
        ),
        "claim_from": Field("CLM_FROM_DT FROM_DT"),
        "claim_through": Field("CLM_THRU_DT THRU_DT"),
        "claim_type": Field(
            "NCH_CLM_TYPE_CD CLM_TYPE",
            holds="CMS's claim type, such as 60 (inpatient) or 20 (skilled nursing)",
            by_own_name=False,
        ),
        "hospital": Field("PRVDR_NUM PRVDRNUM PROVIDER"),
        "special_unit": Field(
            "PRVDR_NUM_SPCL_UNIT_CD SPCLUNIT",
            holds="a letter such as T (rehabilitation) or S (psychiatric), or nothing",
        ),
        "facility": Field(
            "SS_LS_SNF_IND_CD SSLSSNF",
            holds="S or L for a hospital, N for a skilled nursing facility",
        ),
        "zip": Field("BENE_MLG_CNTCT_ZIP_CD BENE_ZIP ZIP_CD"),
    },
)

# Of Medicare Advantage's encounter files, and of no fee-for-service file.
ENCOUNTER_COLUMNS = ("BENE_DSCHRG_DT", "ENC_JOIN_KEY", "CLM_CHRT_RVW_SW")

BENEFICIARIES = Layout(
    "beneficiaries",
    "beneficiary_columns",
    {
        "id": _ID,
        "birth": Field("BENE_BIRTH_DT BENE_DOB DOB_DT", required=True, unless="age"),
        "age": Field("AGE_AT_END_REF_YR BENE_AGE_AT_END_REF_YR", holds="a number of whole years"),
        "death": Field("BENE_DEATH_DT DEATH_DT DATE_OF_DEATH", required=True),
        "sex": Field(
            "SEX_IDENT_CD BENE_SEX_IDENT_CD BENE_SEX_CD GNDR_CD SEX_CODE",
            required=True,
            holds="1, M or male; 2, F or female; 0, U or unknown",
        ),
        "race": Field(
            "BENE_RACE_CD RACE_CODE",
            required=True,
            holds="CMS's codes 0 to 6, or white, black, other, asian, hispanic or unknown",
        ),
        "zip": Field("ZIP_CD BENE_ZIP_CD BENE_ZIP"),
        "year": Field(
            "BENE_ENROLLMT_REF_YR RFRNC_YR REFERENCE_YEAR", holds="a year of four digits"
        ),
        "entitlement": Field(
            r"MDCR_ENTLMT_BUYIN_IND_\d+ BENE_MDCR_ENTLMT_BUYIN_IND_\d+ "
            r"MDCR_ENTLMT_BUYIN_\d+_IND BUYIN\d+ ENTITLEMENT_BUY_IN_IND\d+",
            width="monthly",
            holds="CMS's codes 0, 1, 2, 3, A, B or C",
        ),
        "hmo": Field(
            r"HMO_IND_\d+ BENE_HMO_IND_\d+ HMO_\d+_IND HMOIND\d+ HMO_INDICATOR\d+",
            width="monthly",
            holds="CMS's codes 0, 1, 2, 4, 5, A, B, C or N",
        ),
        "dual_status": Field(
            rf"DUAL_STUS_CD_\d+ DUAL_\d+ META_DUAL_ELGBL_STUS_({_MONTH})_CD",
            width="monthly",
            holds="CMS's dual status, a number such as 02",
        ),
        "dual": Field(
            "DUAL_ELGBL_MONS DUAL_ELGBL_MOS_NUM DUAL_MO DUAL_MO_CNT",
            holds="a number of months, or yes or no",
        ),
    },
    main_fields=frozenset({"birth", "death", "sex", "race"}),
)

AREAS = Layout(
    "areas",
    "area_columns",
    {"zip": Field("zip zip_?code zip_cd zip5 zcta5?", required=True), "year": Field("")},
)

PHECODE_MAP = Layout(
    "phecode map",
    None,
    {
        "code": Field(r"code icd icd_?code icd_?(9|10)(_?cm)?(_code)?", required=True),
        "phecode": Field("phecode phewas_code jd_code", required=True),
        "vocabulary": Field("vocabulary_id flag icd_?version"),
    },
)
