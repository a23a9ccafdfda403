"""The sizes at which the work takes another route. Tests lower them, so read each as `limits.X`."""

DRIVER_SUM_BYTES = 64 << 20  # of all the tasks' sums, beyond which executors add them first
SCRATCH_SPARE_BYTES = 2 << 30  # of the disk, which Spark's scratch files leave free
SUBSET_SUBJECTS = 50_000  # in a block, or in one of the paper's subsets
SUBSET_BYTES = 256e6  # of a block, or of a subset, unless the user gives their number
SMALLEST_PIECE = 1000  # of a stratum: what a split loses depends on the size of the risk sets
SHARED_CELLS = 1 << 20  # the most (event times × strata × terms) that the driver adds up
CLUSTER_TABLE_BYTES = 256 << 20  # of sums by cluster, that each task may hold
BROADCAST_BYTES = 16 << 20  # of an exposure table: a larger one is shuffled to meet the rows
GROUP_BYTES = 64 << 20  # of the rows that share a subject, cluster or key, for one task
TASK_FIT_BYTES = 384 << 20  # of a table, parsed or packed, up to which a task fits it by itself
MANY_EVENTS = 10_000  # with which Newton's method takes care to save a pass
QUADRATIC_EVENTS = 10  # a term, from which cross-validation runs on each fold's quadratic
PLENTIFUL_EVENTS = 30  # a term, from which folds of subjects share one information matrix
FOLD_CELLS = 1 << 24  # of the folds' information matrices, that a task may hold
FRAILTY_CELLS = 1 << 26  # groups × terms, whose table each task and the driver hold
FRAILTY_PRODUCTS = 1 << 29  # groups × spans², up to which the effects' errors need no diagonal
SPARSE_BELOW = 0.15  # a commoner indicator costs less as a dense column
FEWEST_FLAGS = 8  # common indicators that are worth a matrix of their own

NEWTON_STEPS = 300  # the most, before a fit is said not to converge
MANY_ROWS = 5000  # from which a quick pass may show that the robust errors need no correction
CLUSTER_SPANS = 512  # the most spans of time in which clusters' residuals are added
SPANNED_STRATA = 512  # beyond which even few clusters are not followed into the baseline
MEANS_CELLS = 1 << 17  # times × terms of the risk sets' means, that a block may send back
BASELINE_POINTS = 1_000_000  # over all strata, unless even the coarsest resolution needs more
DRIVER_STEPS = 4_000_000  # of a baseline, beyond which one more pass lets the blocks send fewer
LIFE_TABLE_CELLS = 200_000  # pairs of a group and a time, up to which no time is rounded
LIFE_TABLE_KNOTS = 32  # the fewest times to which they are rounded

QUIET_SECONDS = 2.0  # before any progress is shown, and between the lines of steps that repeat
LINE_SECONDS = 30.0  # between the lines of one long step
TICK_SECONDS = 0.25

HISTOGRAM_CELLS = 131_072  # of a chunk, beyond which its histograms are of a sample of its rows
SKETCH = 2048  # the most values of a piece of a column that the first pass for its knots keeps
BATCH_BYTES = 64 << 20  # of a batch of rows, decoded
BATCH_ROWS = 262_144
POLARS_CELLS = 2e8  # of a Parquet table, to repay loading polars
HEAD_BYTES = 1 << 16  # of a text file, read at once to find its header or a line's start
HEAD_ROWS = 200  # of delimited text, from which its dialect is told
FIXED_HEAD_BYTES = 1 << 20  # of a fixed-width file, compared with its layout as it is opened
TEXT_PIECE_BYTES = 16 << 20  # of a text file, for one task
ENCODING_BYTES = 256 << 20  # of a table's text, searched for a letter that tells its encoding
SIMULATED_CELLS = 4_000_000  # of a scenario, in one file; another size gives other data
SIMULATED_ZIPS = 250  # of the Medicare-shaped cohort, likewise
READSTAT_CELLS = 4 << 20  # read at once, since pyreadstat gives each as a Python object
INCIDENCE_STEPS = 128  # over more times than this, an incidence takes several in one step
RANGE_SPELLS = 250_000  # in one range of the score, within which a concordance compares them
RANKED_ROWS = 2_000_000  # without an id, beyond which their folds go by their order
EXACT_RISKS = 20_000  # subjects, beyond which their risks are scored in bins
