"""`daccox cohort`."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

from spark_daccox.claims import attrition
from spark_daccox.claims.options import CohortOptions
from spark_daccox.errors import DataError
from spark_daccox.io import storage
from spark_daccox.report.rendering import figure_bytes, optional_files
from spark_daccox.support.session import spark_session

if TYPE_CHECKING:
    from spark_daccox.claims.cohort import Cohort

PATIENTS_PER_FILE = 500_000


def run(options: CohortOptions) -> str:
    """Build the cohort and write it. Returns the text to print."""
    with spark_session("daccox cohort") as spark:
        from spark_daccox.claims.cohort import build
        from spark_daccox.engines import frames

        tables = (options.claims, options.beneficiaries, options.areas, options.phecode_map)
        inputs = (*options.claims, *options.beneficiaries, options.areas, *options.phecode_map)
        storage.check_output(options.output, options.overwrite, inputs, by_spark=True)
        with frames.session_engine(spark, "the cohort", options.quiet) as engine:
            cohort = build(engine, *tables, options)
            try:
                with frames.step(engine, "writing the cohort"):
                    _write(cohort, options)
            finally:
                cohort.release()
    table = attrition.as_text(cohort.attrition)
    return "\n".join([table, "", *cohort.notes.facts, f"Wrote {options.output}"])


def _write(cohort: Cohort, options: CohortOptions) -> None:
    if not cohort.size:
        raise DataError(
            f"No patient is left, so nothing was written.\n{attrition.as_text(cohort.attrition)}\n"
            "Check the files and options behind the rule that removed them."
        )
    beside = {
        "_attrition.csv": storage.csv_bytes(cohort.attrition),
        "_notes.txt": "\n".join([*cohort.notes.lines, ""]).encode(),
    }
    hides = options.hide_small_counts
    flow = partial(attrition.plot_attrition, cohort.attrition, hide_small_counts=hides)
    beside |= optional_files({"_attrition.svg": partial(figure_bytes, flow, "svg")})
    files = cohort.patients.repartition(1 + cohort.size // PATIENTS_PER_FILE, "id")
    storage.write_frame(files.sortWithinPartitions("id"), options.output, options.overwrite, beside)
