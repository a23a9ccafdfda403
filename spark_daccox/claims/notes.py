"""Say what was set aside and which rules the files did not allow, or refuse the files."""

from __future__ import annotations

import datetime
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from spark_daccox.claims import records
from spark_daccox.claims.beneficiaries import BUY_IN, DUAL_MONTHS, DUAL_STATUS
from spark_daccox.claims.codes import VERSIONS, Codebook
from spark_daccox.claims.fields import NO_ID, Audit
from spark_daccox.claims.options import Rules
from spark_daccox.errors import DataError, warn
from spark_daccox.phrases import Count, Message

USUAL_OTHER_FACILITIES = 0.05  # a larger share suggests that the numbers are not CMS's
MANY = 1000  # claims or diagnoses: with so many, what is absent is not absent by chance


@dataclass
class Notes:
    """In a template, a field that is a number is a count, which can be hidden if it is small."""

    facts: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def lines(self) -> list[str]:
        return self.facts + self.warnings

    def state(self, template: str, /, **fields: str | int) -> None:
        self.facts.append(_message(template, fields))

    def warn(self, template: str, /, **fields: str | int) -> None:
        self.warnings.append(_message(template, fields))
        warn(self.warnings[-1])


def itemized(counts: Mapping[str, int]) -> Message:
    """Such as "3 have no id, 1 end before they begin". Zeros are left out."""
    parts: list[str | Count] = []
    for words, count in counts.items():
        parts += [", ", Count(count), f" {words}"] if count else []
    return Message(*parts[1:])


def on_claims(notes: Notes, found: Audit, rules: Rules) -> None:
    counts = found.counts
    if counts["long stay"]:
        raise DataError(
            f"{counts['long stay']:,} of {counts['rows']:,} claims have MedPAR's stay indicator L "
            "and no CMS provider number. L covers critical access hospitals, which are acute care, "
            "as well as long-term ones. Add the provider number (PRVDR_NUM, or name it with "
            "--claim-columns hospital=COLUMN), or count every hospital with --facilities all."
        )
    for name, value in records.unmatched_values(rules, found):
        notes.warn(
            "No claim has {value} in column {name}, which --where asks for. Check its spelling, "
            "with any leading zeros.",
            value=repr(value),
            name=repr(name),
        )
    _on_set_aside(notes, counts)
    for key, words in _CLAIM_FACTS.items():
        if counts[key]:
            notes.state("{n} claims " + words, n=counts[key])
    _on_coverage(notes, found.months, rules.study_end)


def _on_coverage(notes: Notes, months: Counter[int], end: datetime.date) -> None:
    """Time that the files do not cover would pass for time without a readmission."""

    def say(claims: int, what: str, way_out: str) -> None:
        if claims >= MANY:
            raise DataError(f"{what} Readmissions then could not be seen. {way_out}")
        notes.warn(f"{what} Check that the files cover that time.")

    years = _years(months)
    for gap in sorted(set(range(min(years), min(max(years), end.year + 1))) - years, reverse=True):
        before = sum(n for month, n in months.items() if 1970 + month // 12 < gap)
        if gap + 1 in years or gap == end.year:  # the last of a run of empty years
            say(
                min(before, months.total() - before),
                f"No claim ends in {gap}, though some end before and after it.",
                "Give --claims every year's files, or build a cohort from each run of years.",
            )
    if max(months) < _month(end):
        last = np.datetime64(max(months), "M")
        say(
            months.total(),
            f"The last claim ends in {last}, and no claim covers the months from then to "
            f"--study-end {end}.",
            f"Give --study-end {(last + 1).astype('M8[D]') - 1}, or add the later claims.",
        )


_CLAIM_FACTS = {
    "open": "have no discharge date.",
    "no status": "have no discharge status: their transfers are not seen, and deaths in hospital "
    "are found by date.",
    "vital status": "say only whether the patient left alive: their transfers are not seen.",
    "may not be acute": "have no CMS provider number, or none that shows special units. They "
    "count as acute care unless a discharge status shows otherwise.",
}


def _on_set_aside(notes: Notes, counts: Counter[str]) -> None:
    meant = (*records.REASONS.values(), records.FILTERED)
    faults = (NO_ID, records.NO_ADMISSION, records.REVERSED)
    aside = itemized({reason: counts[reason] for reason in (*meant, *faults)})
    account = _message(
        "Used {kept} of {rows} claims" + (": {aside}." if aside else "."),
        {"kept": counts["kept"], "rows": counts["rows"], "aside": aside},
    )
    if not counts["kept"]:
        raise DataError(f"{account} Check --claims and its columns, --facilities and --where.")
    say = notes.warn if any(counts[reason] for reason in faults) else notes.state
    say("{account}", account=account)
    other = counts[records.REASONS[records.OTHER]]
    if other > USUAL_OTHER_FACILITIES * counts["rows"]:
        notes.warn(
            "{n} of {rows} claims have a provider number that is not a usual hospital's, and were "
            "set aside. If the numbers are not CMS's, give --facilities all.",
            n=other,
            rows=counts["rows"],
        )


def on_diagnoses(
    notes: Notes, codes: Counter[tuple[int, str]], codebook: Codebook, exact: bool = True
) -> None:
    """Unless `exact`, no percentage is given: it could give back a hidden count."""
    total = sum(codes.values())
    for version in VERSIONS:
        count = sum(n for (of, _), n in codes.items() if of == version)
        mapped = codebook.phecode_map
        if count >= MANY and mapped and all(of != version for of, _ in mapped):
            raise DataError(
                f"{count:,} of {total:,} diagnoses are ICD-{version}, and the phecode map has no "
                f"ICD-{version} code, so those stays would have no phecodes. Add such a map to "
                "--phecode-map, or give no map, or leave those years' claims out."
            )
        if count and not codebook.finds_condition(version):
            notes.warn(
                "{n} of {total} diagnoses are ICD-{v}, and the index condition, as you named it, "
                "has no ICD-{v} code. If it should have, give --index-icd{v}.",
                n=count,
                total=total,
                v=str(version),
            )
    if codebook.phecode_map is None:
        notes.state("There is no phecode map: column phecodes holds ICD categories.")
        return
    absent = Counter({key: n for key, n in codes.items() if key not in codebook.phecode_map})
    placed = Counter({key: n for key, n in absent.items() if codebook.comorbidities(*key[::-1])})
    if placed:
        notes.state(
            "{n} diagnoses are not in the map, and count under the phecode of the code that they "
            "subdivide, or of heart failure. The commonest are {codes}.",
            n=placed.total(),
            codes=_commonest(placed),
        )
    unmapped = absent - placed
    if unmapped:
        count = sum(unmapped.values())
        notes.warn(
            "{n} of {total} diagnoses{share} have no phecode in the map. "
            "The commonest are {codes}.",
            share=f" ({count / total:.1%})" if exact else "",
            n=count,
            total=total,
            codes=_commonest(unmapped),
        )


def on_beneficiaries(notes: Notes, found: Audit, claims: Audit, end: datetime.date) -> None:
    counts = found.counts
    if counts[NO_ID]:
        notes.warn("{n} beneficiary rows have no id, and were set aside.", n=counts[NO_ID])
    if counts["adding"]:
        if 0 < counts["no year"] < counts["kept"]:
            raise _no_year("The beneficiary files are joined by id and year", counts)
        notes.state(
            "{n} beneficiary rows have no birth date, sex or race. They only add to that "
            "beneficiary's other row for the year.",
            n=counts["adding"],
        )
    if counts["age"]:
        notes.state(
            "{n} beneficiary rows have an age and no birth date. It is the age on one day of their "
            "year, so may be a year from the age at discharge.",
            n=counts["age"],
        )
    _on_dual(notes, found)
    if not counts["enrolment"]:
        notes.warn(
            "The fee-for-service rule was not applied: the beneficiary files have no monthly "
            "enrolment. Everyone counts as in fee-for-service throughout."
        )
        return
    if counts["no year"]:
        raise _no_year("The beneficiaries have monthly enrolment", counts)
    if without := _excess(found, "main", "enrolment"):
        notes.warn(
            "The fee-for-service rule was not applied to {n} beneficiary rows that have no "
            "monthly enrolment.",
            n=without,
        )
    if half := _excess(found, "entitlement", "hmo") + _excess(found, "hmo", "entitlement"):
        notes.warn(
            "{n} beneficiary rows have monthly entitlement or monthly HMO enrolment, but not "
            "both. Only that half of the fee-for-service rule was applied.",
            n=half,
        )
    needed = _years({month for month in (*claims.months, _month(end)) if month <= _month(end)})
    if years := sorted(year for year in needed if not found.by_year["main", year]):
        notes.warn(
            f"No beneficiary row is for {', '.join(map(str, years))}, so nobody counts as in "
            "fee-for-service then. Add the missing files to --beneficiaries."
        )


def _on_dual(notes: Notes, found: Audit) -> None:
    if n := _excess(found, DUAL_MONTHS, DUAL_STATUS):
        notes.state(
            "{n} beneficiary rows have no monthly dual status: any dual month in the year stands "
            "in. CMS's count of those months also takes in statuses 09 and 99.",
            n=n,
        )
    if n := _excess(found, BUY_IN, DUAL_MONTHS, DUAL_STATUS):
        notes.state("{n} beneficiary rows have no dual status: state buy-in stands in.", n=n)


def _excess(found: Audit, name: str, *others: str) -> int:
    """How many more rows have the one than the others. It may be in another file of the year."""
    return sum(
        max(count - sum(found.by_year[other, year] for other in others), 0)
        for (of, year), count in found.by_year.items()
        if of == name
    )


def _no_year(why: str, counts: Counter[str]) -> DataError:
    return DataError(
        f"{why}, but {counts['no year']:,} of {counts['kept']:,} rows have no year "
        "(BENE_ENROLLMT_REF_YR in the MBSF). Add it, or name its column with "
        "--beneficiary-columns year=COLUMN."
    )


def _message(template: str, fields: Mapping[str, str | int]) -> Message:
    parts = {key: v if isinstance(v, str) else Count(v) for key, v in fields.items()}
    return Message.of(template, **parts)


def _month(date: datetime.date) -> int:
    return 12 * (date.year - 1970) + date.month - 1


def _years(months: Iterable[int]) -> set[int]:
    return {1970 + month // 12 for month in months}


def _commonest(codes: Counter[tuple[int, str]]) -> str:
    ranked = sorted(codes, key=lambda key: (-codes[key], key))
    return ", ".join(code for _, code in ranked[:5])
