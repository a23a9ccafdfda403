"""`spark-submit jobs/build_cohort.py FLAGS` is `daccox cohort FLAGS`."""

import sys

from spark_daccox.cli import main

if __name__ == "__main__":
    sys.exit(main(["cohort", *sys.argv[1:]]))
