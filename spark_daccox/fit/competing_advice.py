"""Warn of what makes the competing events' model, and so the incidence, doubtful."""

from __future__ import annotations

import numpy as np

from spark_daccox.data.packing import Packed
from spark_daccox.errors import warn
from spark_daccox.fit.advice import EVENTS_A_TERM, fewer_terms
from spark_daccox.method.problem import DacFit
from spark_daccox.phrases import Count, listed, plural


def advise_on_competing(packed: Packed, fit: DacFit | None) -> None:
    """`fit` is None if the model could not be fitted."""
    data, n_events = packed.data, packed.blocks.contents.row_counts.events
    sizes: dict[str, str | Count] = {
        "events": Count(n_events, "event"),
        "terms": plural(len(data.terms), "term"),
        "remedy": fewer_terms(data.options),
    }
    if fit is None:
        warn(
            "The model of the competing events does not converge, with {events} for {terms}, so "
            "it was left without terms: predicted incidence takes everyone to have the same "
            "competing hazard. The hazard ratios are not affected. {remedy}.",
            **sizes,
        )
        return
    if n_events < EVENTS_A_TERM * len(data.terms):
        warn(
            "The model of the competing events has only {events} for {terms}, so predicted "
            "incidence is less reliable. The hazard ratios are not affected. {remedy}.",
            **sizes,
        )
    if (held := fit.infinite & fit.selection.selected).any():
        names = listed(np.array(data.terms.names, object)[held].tolist())
        warn(
            f"In the model of the competing events, the coefficient is infinite for {names}: some "
            "group has none of them, or only them. Predictions give such a group half an event."
        )
