"""spark-submit jobs/case_crossover.py FLAGS is: daccox case-crossover --engine spark FLAGS"""

import sys

from spark_daccox.cli import main

if __name__ == "__main__":
    status = main(["case-crossover", "--engine", "spark", *sys.argv[1:]])
    if status:  # Databricks takes any SystemExit for a failure
        sys.exit(status)
