"""What was fitted, in words: a title, the model in full, a table's notes and the methods."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from spark_daccox.data.findings import FILTERED
from spark_daccox.fit import saving
from spark_daccox.fit.result import Result
from spark_daccox.phrases import HIDDEN, plural
from spark_daccox.report import formats, lines

_MEANINGLESS = ("event", "status", "outcome", "delta", "d", "e", "y")  # as an outcome's name
INTERACTIONS = (
    "With an interaction (×), a variable's own ratio holds where the other is at its "
    "reference, at 0 or at any value stated, and any ratio for the interaction multiplies it."
)
_KERNELS = {"numpy": "NumPy", "compiled": "Compiled", "mixed": "Compiled on some workers"}


def series(names: Sequence[str], most: int = 30) -> str:
    """Such as "a, b and c"."""
    names = [*names[:most], f"{len(names) - most:,} more"] if len(names) > most + 1 else [*names]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def facts_of(shown: Result) -> dict[str, Any]:
    """A model's facts, with its `unit`, its `level` and the `options` that repeat it.

    If the weights count people, the subjects and events are those that the rows stand for.
    """
    options = saving.plain_options(shown.options)
    # Only `robust` means something by being false.
    given = {k: v for k, v in options.items() if v is not False or k == "robust"}
    facts = {**shown.facts, "options": given, "level": options["level"], "unit": shown.options.unit}
    facts |= {"strength": shown.strength, "lacks_full_fit": shown.lacks_full_fit}
    facts["frailty"] = shown.frailty.described() if shown.frailty else ""
    if facts.get("is_counted"):
        facts["n_subjects"], facts["n_events"] = shown.described().counts().iloc[-1].tolist()
    if shown.options.is_crossover:
        days = shown.described().table["person_time"].iloc[-1]
        facts["n_referents"] = HIDDEN if math.isnan(days) else round(days)
    return facts


def _shrinking(facts: Mapping[str, Any]) -> str:
    """Such as "ridge penalty (λ = 0.02, by 10-fold cross-validation)"."""
    options, folds = facts["options"], facts.get("folds")
    name = {"ridge": "ridge", "lasso": "LASSO"}.get(options["penalty"], "elastic net")
    share = f"L1 ratio {options['l1_ratio']:g}, " * (name == "elastic net")
    tuning = f", by {folds}-fold cross-validation" if folds else ""
    return f"{name} penalty ({share}λ = {facts['strength']:g}{tuning})"


def on_shrinking(facts: Mapping[str, Any], selected: pd.Series, noun: str) -> str:
    did = "shrank" if facts["options"]["penalty"] == "ridge" else f"kept {selected.sum():,} of"
    return f"The {_shrinking(facts)} {did} {plural(len(selected), noun)}"


@dataclass(frozen=True, eq=False)
class Statement:
    terms: pd.DataFrame  # every line of the model
    facts: Mapping[str, Any]  # see `facts_of`
    labels: Mapping[str, str]

    def option(self, name: str) -> Any:
        return self.facts["options"].get(name)

    def named(self, name: str) -> str:
        return self.labels.get(name, name)

    def _all_named(self, option: str) -> str:
        value = self.option(option)
        return series([*map(self.named, [value] if isinstance(value, str) else value)])

    @property
    def unit(self) -> str:
        return self.facts["unit"]

    @property
    def ratio(self) -> str:
        return formats.ratio_name(unit=self.unit).lower()

    @property
    def is_penalized(self) -> bool:
        return self.option("penalty") != "none"

    @property
    def is_textbook(self) -> bool:
        return self.option("inference") != "corrected"

    @property
    def outcome(self) -> str:
        """Its name, or nothing if the column has one such as "event"."""
        event, value = self.option("event") or "", self.option("event_value") or ""
        for name in (f"{event}={value}", value, event):
            if name in self.labels:
                return self.labels[name]
        if len(value) > 3 and value[0].isalpha() and value.lower() != "true":
            return value
        return "" if event.lower() in _MEANINGLESS else event

    def variables(self, which: pd.Series) -> list[str]:
        """The name of each variable of these lines. Codes are counted."""
        found = self.terms[which]
        names, sizes = [], found["variable"].value_counts().to_dict()
        for first in found.drop_duplicates("variable").to_dict("records"):
            name, size = first["name"], sizes[first["variable"]]
            if first["is_code"]:
                name = first["label"] if size == 1 else f"{name} ({plural(size, 'indicator')})"
            names.append(name)
        return names

    @cached_property
    def exposures(self) -> list[str]:
        return self.variables(self.terms["is_exposure"])

    @cached_property
    def covariates(self) -> list[str]:
        return self.variables(~self.terms["is_exposure"])

    @property
    def topic(self) -> str:
        is_plain = not any("*" in name for name in self.option("exposure"))
        return self._all_named("exposure") if is_plain else series(self.exposures, 3)

    @property
    def title(self) -> str:
        outcome = self.outcome
        if self.exposures:
            text = f"{self.topic} and the hazard of {outcome or 'the event'}"
        elif self.terms.empty:
            text = f"The baseline hazard of {outcome or 'the event'}"
        else:
            text = f"Hazard ratios for {outcome or series(self.covariates, 3)}"
        return formats.one_line(text + self.subgroup, 200)

    @property
    def subgroup(self) -> str:
        column, level = self.facts.get("subgroup") or ("", "")
        level = self.labels.get(f"{column}={level}", level)
        return f", where {self.named(column)} is {level}" if column else ""

    @property
    def counts(self) -> str:
        subjects, events = (formats.count(self.facts[key]) for key in ("n_subjects", "n_events"))
        return f"{subjects} {self.unit}s and {events} events{self.subgroup}"

    @property
    def kind(self) -> str:
        if self.option("fine_gray"):
            return "Fine-Gray subdistribution hazards"
        return "cause-specific Cox" if self.option("competing") else "Cox proportional hazards"

    @property
    def weighting(self) -> str:
        column = self.option("weights")
        return formats.weighting(column and self.named(column), self.facts.get("is_counted"))

    @property
    def adjustment(self) -> str:
        strata = f"stratified by {self._all_named('strata')}" if self.option("strata") else ""
        adjusted = f"adjusted for {series(self.covariates, 12)}" if self.covariates else ""
        frailty = self.facts.get("frailty") and f"conditional on {self.facts['frailty']}"
        how = ", and ".join(filter(None, [adjusted, strata, frailty]))
        if self.weighting and not self.facts.get("is_counted"):
            return ", and ".join(filter(None, [how, self.weighting]))
        return ", ".join(filter(None, [how or "unadjusted", self.weighting]))

    @property
    def on_the_exposure(self) -> str:
        """What a reader of its hazard ratio alone must know."""
        is_crossed = (self.terms["is_exposure"] & self.terms["is_product"]).any()
        return f"The model is {self.adjustment}." + f" {INTERACTIONS}" * bool(is_crossed)

    @property
    def time_axis(self) -> str:
        time, origin = self.option("time") or "time", self.option("origin")
        label = "Time" if time.lower() == "time" else f"Time ({time})"
        label = f"Days from {self.named(origin)}" if origin else self.labels.get(time, label)
        return formats.one_line(label, 70)

    @property
    def _time_scale(self) -> str:
        time, start, origin = (self.option(name) for name in ("time", "start", "origin"))
        scale = f"days from {self.named(origin)} to {self.named(time)}" if origin else None
        scale = scale or self.labels.get(time, f"the column {time!r}")
        return f"{scale}, with each row at risk from {self.named(start)}" if start else scale

    @property
    def _splits(self) -> bool:
        return self.option("risk_sets") != "full" and self.facts["n_subsets"] > 1

    @property
    def _subsets(self) -> str:
        count, column = self.facts["n_subsets"], self.option("subset_column")
        return f"{count:,} subsets, by {column}" if column else f"{count:,} random subsets"

    @property
    def _is_sandwich(self) -> bool:
        return bool(self.facts["robust"] or self.option("fine_gray"))

    @property
    def _clusters(self) -> str:
        name = self.option("cluster") or (self.option("start") and self.option("id"))
        return f", clustered by {self.named(name)}" if name else ""

    def in_full(self) -> list[tuple[str, str]]:
        option, facts = self.option, self.facts
        value, competing = option("event_value"), option("competing")
        penalty = "Adaptive LASSO, chosen by BIC" + "; refitted" * bool(option("refit"))
        if facts["strength"]:
            penalty = _shrinking(facts)[0].upper() + _shrinking(facts)[1:]
        passes = f"{facts['passes']} pass{'' if facts['passes'] == 1 else 'es'}"
        rows = [
            ("Model", self.kind[0].upper() + self.kind[1:]),
            ("Formula", option("formula")),
            ("Event", f"{option('event')} = {value}" if value else option("event")),
            ("Competing events", competing and series(competing)),
            ("Censoring curves", (by := facts.get("censoring_by")) and f"By {series(by)}"),
            ("Time scale", self._time_scale),
            ("Daily exposures", option("daily_key") and f"By {option('daily_key')} and date"),
            ("Strata", self._all_named("strata") if option("strata") else "None"),
            ("Frailty", facts.get("frailty", "").removeprefix("a shared ")),
            ("Ties", option("ties").capitalize()),
            ("Risk sets", f"Within {self._subsets}" if self._splits else "Full"),
            ("Imputations", option("imputations") and f"{facts['imputations']}, by Rubin's rules"),
            ("Weights", option("weights")),
            ("Offset", option("offset")),
            ("Clusters", self._clusters.removeprefix(", clustered by ") or "None"),
            ("Standard errors", "Robust (sandwich)" if self._is_sandwich else "Model-based"),
            ("Penalty", penalty if self.is_penalized else "None"),
            ("Converged", f"{'Yes' if facts['converged'] else 'No'}, after {passes}"),
            ("Kernel", _KERNELS[facts["kernel"]]),
            ("Log partial likelihood, unpenalized", _large(facts["loglik"])),
            ("BIC at the chosen knot", _large(facts["bic"])),
        ]
        return [(name, text) for name, text in rows if text]

    def notes(self) -> list[str]:
        """For the foot of a table of its hazard ratios."""
        model = f"From a {self.kind} model of {self.counts}"
        if self.option("where"):
            model += f", where {self.option('where')}"
        if self.option("strata"):
            model += f", stratified by {self._all_named('strata')}"
        if self.weighting:
            model += f", {self.weighting}"
        if self.facts.get("frailty"):
            model += f", with {self.facts['frailty']}"
        if self._is_sandwich:
            model += f", with robust errors{self._clusters}"
        notes = [f"{model}.", *filter(None, [self.pooling])]
        if self.weighting and not self.facts.get("is_counted"):
            notes.append("The counts are not weighted.")
        if not self.facts["converged"]:
            notes.append("The fit was stopped before it converged.")
        if self.is_penalized and self.covariates:
            notes.append(self._selection)
        elif self.facts["lacks_full_fit"]:
            notes.append(self.facts["lacks_full_fit"])
        return notes + [lines.ON_LISTING] * ("is_minor" in self.terms)

    @property
    def pooling(self) -> str:
        if not (count := self.facts.get("imputations")):
            return ""
        return (
            f"Estimates from {count} imputed data sets were pooled by Rubin's rules, and counts "
            "are their means."
        )

    @property
    def _selection(self) -> str:
        found = self.terms[~self.terms["is_exposure"] & (self.terms["note"] != "reference")]
        select = self.option("select") or (self.option("formula") and "variables")
        whole = " of whole variables" if select == "variables" else ""
        n_kept = (found["selected"] & (found["note"] != "aliased")).sum()
        text = (
            f"An adaptive LASSO{whole}, tuned by the Bayesian information criterion, kept "
            f"{n_kept:,} of {plural(len(found), 'covariate term')}"
        )
        if self.facts["strength"]:
            text = on_shrinking(self.facts, found["selected"], "covariate term")
        if self.facts["lacks_full_fit"]:
            return f"{text}. {self.facts['lacks_full_fit']}"
        if not self.is_textbook:
            return f"{text} for prediction. The hazard ratios are of the full, unpenalized model."
        how = "which were then refitted" if self.option("refit") else lines.shrinkage(found)
        text += f", {how}; their intervals do not allow for this selection."
        if self.exposures:
            text += " The exposure was not penalized, and is adjusted for every covariate."
        return text

    @property
    def left_out(self) -> str:
        dropped, where = self.facts["dropped"], self.option("where")
        count = formats.count(self.facts["n_dropped"])
        if not where:
            return f"We left out {count} rows with missing values or no weight." * (count != "0")
        text = f"We kept the rows where {where}, which left out "
        text += formats.count(dropped.get(FILTERED, 0))
        is_more = bool(dropped.keys() - {FILTERED})
        return (
            text + f", or {count} with those that had missing values or no weight" * is_more + "."
        )

    def methods(self, subgroups: str = "") -> str:
        """A paragraph to paste."""
        option, facts, outcome = self.option, self.facts, self.outcome or "the event"
        if self.exposures:
            aim = f"the association of {series(self.exposures)} with {outcome}"
            others = self.covariates and f"We adjusted for {series(self.covariates)}."
        elif self.terms.empty:
            aim, others = f"the baseline hazard of {outcome}", ""
        else:
            aim = f"hazard ratios for {outcome}"
            others = f"The covariates were {series(self.covariates)}."
        competing = ""
        if values := option("competing"):
            fate = "stayed in the risk set, weighted" if option("fine_gray") else "were censored"
            competing = f"Those with a competing event ({series(values)}) {fate}."
        is_counted = facts.get("is_counted", False)
        sentences = [
            f"We fitted a {self.kind} model to {self.counts}, to estimate {aim}.",
            self.left_out,
            self.pooling,
            f"The time scale was {self._time_scale}.",
            competing,
            others,
            option("daily_key") and "Daily exposures entered as time-dependent covariates.",
            option("strata") and f"The model was stratified by {self._all_named('strata')}.",
            facts.get("frailty") and f"Hazard ratios are conditional on {facts['frailty']}.",
            self.weighting and f"The analysis was {'made ' * is_counted}{self.weighting}.",
            option("offset") and f"The linear predictor had the offset {option('offset')}.",
            f"Ties were handled by {option('ties').capitalize()}'s method.",
            self._splits
            and f"Risk sets were formed within {self._subsets}, whose scores and information were "
            "added (Wang and others, arXiv:1804.00735).",
            not facts["converged"] and "The fit was stopped before it converged.",
            self.is_penalized and self.covariates and self._selection,
            subgroups,
            self.closing,
        ]
        return " ".join(str(sentence) for sentence in sentences if sentence)

    @property
    def closing(self) -> str:
        errors = "Wald intervals" + f" from robust errors{self._clusters}" * self._is_sandwich
        if self.pooling:
            is_corrected = self.facts["robust"] and not self.is_textbook
            errors += ", corrected after Bell and McCaffrey" * is_corrected + ", with t quantiles"
        elif (self.terms["df"] < math.inf).any():
            errors += ", with a small-sample correction after Bell and McCaffrey and t quantiles"
        has_intervals = not (self.facts["lacks_full_fit"] or self.terms.empty)
        return f"We give {formats.percent(self.facts['level'])} {errors}. " * has_intervals + (
            f"We used spark-daccox {self.facts['versions'].get('spark-daccox', '')}."
        )


def _large(value: float | None) -> str:
    return "" if value is None else f"{value:,.1f}".replace("-", "−")
