"""Why predictions are empty or doubtful: counted on the workers, and worded on the driver."""

from __future__ import annotations

from enum import IntEnum

import numpy as np
import pandas as pd

from spark_daccox.arrays import Ints
from spark_daccox.data.roles import Roles
from spark_daccox.errors import DataError, warn
from spark_daccox.fit.result import Baseline
from spark_daccox.phrases import Count, Message

NOTES = "notes"  # the column that holds the sum of a row's notes


class Note(IntEnum):
    MISSING_ELSEWHERE = 1
    BEFORE_ENTRY = 2
    PAST_FOLLOW_UP = 4
    GAP = 8
    PAST_LAST_ROW = 16
    NO_EXPOSURE = 32
    # With these two, survival is given.
    EARLY_ENTRY = 64
    PAST_LAST_EVENT = 128
    NO_RESIDUAL = 256


_WORDS = {
    Note.MISSING_ELSEWHERE: "Survival is empty for {rows} from where another row of the same "
    "subject has a missing value.",
    Note.BEFORE_ENTRY: "Survival is empty for {rows} at times before the subject's entry.",
    Note.PAST_FOLLOW_UP: "Survival is empty for {rows} after {end}.",
    Note.GAP: "Survival is empty for {rows} after a gap between the subject's rows.",
    Note.PAST_LAST_ROW: "Survival is empty for {rows} after the subject's last row, where its "
    "covariates are unknown. That includes those who had the event, so do not average the rest. "
    "To predict from entry, give each subject's first row without {time}.",
    Note.NO_EXPOSURE: "The exposure table lacks days that {rows} need, so their predictions are "
    "empty from the first such day.",
    Note.EARLY_ENTRY: "Survival runs from their stratum's first entry in the fit for {rows} that "
    "start before it, as no hazard is known until then.",
    Note.PAST_LAST_EVENT: "Survival is flat for {rows} after their stratum's last event, and too "
    "high if its follow-up had ended. The release that saved this model did not record that: fit "
    "it again.",
    Note.NO_RESIDUAL: "Residuals are empty for {rows} that lack their time, their event or a day's "
    "exposure, or that last beyond {end}.",
}


def count(names: list[str], answers: pd.DataFrame) -> Ints:
    """All rows, the usable ones, those with no exposure to predict from, and each note's."""
    notes = answers[NOTES].to_numpy()
    unexposed = (notes & Note.NO_EXPOSURE > 0) & answers[names].isna().all(axis=1).to_numpy()
    each = [np.count_nonzero(notes & note) for note in Note]
    return np.array([len(notes), answers["eta"].notna().sum(), unexposed.sum(), *each])


def report(counts: Ints, baseline: Baseline | None, roles: Roles) -> None:
    """A warning for each note that some row has."""
    every, usable, unexposed, *each = counts.tolist()

    def rows(some: int) -> Message:
        return Message(Count(some), " of ", Count(every, "row"))

    if usable and unexposed == usable:
        raise DataError(
            f"The exposure table lacks days that {rows(usable)} need. Give --daily a table that "
            "covers their keys and dates."
        )
    end = "the end of their stratum's follow-up"
    if baseline and not roles.strata:
        end = f"time {baseline.last_time:g}, the end of the follow-up"
    for note, some in zip(Note, each, strict=True):
        if some:
            warn(_WORDS[note], rows=rows(some), end=end, time=repr(roles.time))


def warn_if_coarse(baseline: Baseline) -> None:
    if baseline.is_coarse:
        warn(
            "The release that saved this model may have kept too few times for its larger strata, "
            "which makes their risks too low, above all at early times. Fit it again."
        )
