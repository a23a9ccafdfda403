"""A case-crossover, in words."""

from __future__ import annotations

from spark_daccox.report import formats
from spark_daccox.report.statement import Statement, series

_REFERENTS = "the other days of the same weekday, month and year"


class CrossoverStatement(Statement):
    @property
    def kind(self) -> str:
        return "time-stratified case-crossover"

    @property
    def title(self) -> str:
        topic = self.topic if self.exposures else series(self.covariates, 3)
        return formats.one_line(f"Odds ratios for {topic}{self.subgroup}", 200)

    @property
    def counts(self) -> str:
        cases, days = (formats.count(self.facts[key]) for key in ("n_subjects", "n_referents"))
        return f"{cases} cases and {days} referent days{self.subgroup}"

    def in_full(self) -> list[tuple[str, str]]:
        own = {"Date": self.option("index_date"), "Referent days": _REFERENTS.capitalize()}
        of_cox = ("Time scale", "Strata", "Ties", "Risk sets", "Penalty", "Kernel")
        rows = [row for row in super().in_full() if row[0] not in of_cox]
        return [*rows[:2], *own.items(), *rows[2:]]

    def methods(self, subgroups: str = "") -> str:
        facts, is_adjusted = self.facts, self.exposures and self.covariates
        sentences = [
            f"We made a {self.kind} study of {self.counts}, to estimate odds ratios for "
            f"{series(self.exposures or self.covariates)} by conditional logistic regression.",
            f"Each case's referent days were {_REFERENTS}, with the exposures of its own "
            f"{self.named(self.option('daily_key'))}.",
            self.left_out,
            is_adjusted and f"We adjusted for {series(self.covariates)}.",
            self.weighting and f"The analysis was {'made ' * facts['is_counted']}{self.weighting}.",
            subgroups,
            self.closing,
        ]
        return " ".join(str(sentence) for sentence in sentences if sentence)
