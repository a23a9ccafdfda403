"""spark-submit jobs/fit_dac_cox.py FLAGS, which is: daccox fit --engine spark FLAGS"""

import sys

from spark_daccox.cli import main

if __name__ == "__main__":
    status = main(["fit", "--engine", "spark", *sys.argv[1:]])
    if status:  # Databricks takes any SystemExit for a failure
        sys.exit(status)
