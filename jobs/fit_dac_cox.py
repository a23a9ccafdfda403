"""spark-submit jobs/fit_dac_cox.py FLAGS, which is: daccox fit --engine spark FLAGS"""

import sys

from spark_daccox.cli import main

if __name__ == "__main__":
    sys.exit(main(["fit", "--engine", "spark", *sys.argv[1:]]))
