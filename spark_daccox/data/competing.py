"""Check the values that mark an event, a competing event and censoring."""

from __future__ import annotations

from functools import partial

import pyarrow as pa

from spark_daccox.data.chunk import same_value
from spark_daccox.data.reading import Input
from spark_daccox.errors import DataError, warn
from spark_daccox.io.cells.text import object_text
from spark_daccox.phrases import listed, plural


class NoCompetingEvent(DataError):
    """A fault in a whole table, but not in a subgroup of it."""


def check_outcomes(source: Input) -> None:
    """A misspelt or forgotten competing event would count as censoring, and inflate every risk."""
    parsing, findings = source.parsing, source.profile.findings
    column, wanted = parsing.roles.event, object_text(parsing.event_value)
    if wanted is None:
        return
    are_codes = parsing.verbatim is not None and column in parsing.verbatim.compared
    same = partial(same_value, are_codes=are_codes)
    if parsing.competing and same(pa.array(parsing.competing), wanted).any():
        raise DataError(f"{wanted!r} is --event-value, so it cannot be in --competing too.")
    others = sorted(findings.censoring_values)
    if unseen := [value for value in parsing.competing if value not in findings.competing_seen]:
        problem = f"Column {column!r} is never {listed(unseen)}"
        besides = (
            f"Beside the event, it has {listed([*findings.competing_seen, *others]) or 'nothing'}"
        )
        if not findings.competing_seen:
            raise NoCompetingEvent(
                f"{problem} in its {plural(findings.n_read, 'row')}. {besides}. Correct "
                "--competing, or leave it out."
            )
        warn(f"{problem}, which --competing lists. {besides}.")
    if findings.competing_seen and not source.profile.n_competing:
        raise NoCompetingEvent(
            f"Every row of {column!r} with a competing event was dropped, as for a missing value. "
            "Fill in their values, or leave out --competing."
        )
    if not parsing.competing and others and not same(pa.array(others), others[0]).all():
        warn(
            f"Column {column!r} has several values beside {wanted!r}, and all count as censoring: "
            f"{listed(others)}. If one is a competing event, such as death, 1 - survival "
            "overstates the risk. Name it in --competing to get the cumulative incidence."
        )
