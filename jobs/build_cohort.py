"""`spark-submit jobs/build_cohort.py FLAGS` is `daccox cohort FLAGS`."""

import sys

from spark_daccox.cli import main

if __name__ == "__main__":
    status = main(["cohort", *sys.argv[1:]])
    if status:  # Databricks takes any SystemExit for a failure
        sys.exit(status)
