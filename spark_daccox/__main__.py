import sys

from spark_daccox.cli import main

sys.exit(main())
