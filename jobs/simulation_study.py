"""Run the paper's simulation study on Spark, one replicate to a task.

spark-submit jobs/simulation_study.py --output out/study --scenarios I --replicates 10
"""

import sys

from spark_daccox.cli import main

if __name__ == "__main__":
    status = main(["study", "--engine", "spark", *sys.argv[1:]])
    if status:  # Databricks takes any SystemExit for a failure
        sys.exit(status)
