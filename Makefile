# Every target sets up what it needs, in .venv. To use an environment of your own instead:
#     make test VENV=/path/to/venv
PYTHON ?= python3
VENV ?= .venv
OLDEST_VENV ?= .venv-oldest
SUBJECTS ?= 100000
PYTEST_ARGS ?=
# With 0, the tests run in turn, as a debugger needs.
WORKERS ?= 2

# As `activate` does. spark-submit and its workers find Python on the PATH.
activate = PATH="$(abspath $(1))/bin:$$PATH" PYSPARK_PYTHON="$(abspath $(1))/bin/python"
RUN = $(call activate,$(VENV))
# With PEP 517, pip keeps the wheel that it builds of pyspark, so the next environment is quick.
PIP_FLAGS = --quiet --disable-pip-version-check --use-pep517
with_pip = "$(1)/bin/python" -m pip install $(PIP_FLAGS)
# Set UV to the path of uv to install faster. It does not read pip's settings.
install = $(if $(UV),"$(UV)" pip install --quiet --python "$(1)/bin/python",$(call with_pip,$(1)))
INSTALL = $(call install,$(VENV))
# Idle BLAS threads spin, and would take the other workers' cores.
PYTEST = OPENBLAS_NUM_THREADS=1 python -m pytest --numprocesses $(WORKERS) --dist loadgroup --no-loadscope-reorder

.PHONY: help demo test test-fast test-oldest test-pandas3 test-hdfs test-all r-answers lint bundle benchmark clean
.NOTPARALLEL:

help:
	@echo "make demo         simulate claims, build a cohort and fit it, into out/demo"
	@echo "make test         run the tests on the newest versions"
	@echo "make test-fast    run the quick ones, which need no Spark"
	@echo "make test-oldest  run the tests on Python 3.10, Spark 3.5 and the oldest libraries"
	@echo "make test-pandas3 run those that need no Spark on pandas 3"
	@echo "make test-hdfs    run the tests of a real HDFS, on loopback; needs micromamba"
	@echo "make test-all     run test, test-oldest and test-pandas3"
	@echo "make r-answers    ask R again for the answers that the tests compare with"
	@echo "make lint         check style and types"
	@echo "make bundle       build what an offline cluster needs, into dist/"
	@echo "make benchmark    run the benchmarks"
	@echo "make clean        delete the environments and the bundle"

demo: $(VENV)/.has-spark
	@$(RUN) sh scripts/demo.sh out/demo $(SUBJECTS)

test: $(VENV)/.has-test
	$(RUN) $(PYTEST) $(PYTEST_ARGS)

test-fast: $(VENV)/.has-test
	$(RUN) $(PYTEST) -m "not spark and not slow" $(PYTEST_ARGS)

test-oldest: $(OLDEST_VENV)/.has-oldest
	$(call activate,$(OLDEST_VENV)) $(PYTEST) $(PYTEST_ARGS)

# Spark does not support pandas 3 yet, so it has a folder of its own, ahead of the other packages.
test-pandas3: $(VENV)/pandas3/.has-pandas
	$(RUN) PYTHONPATH="$(abspath $(VENV))/pandas3" $(PYTEST) -m "not spark" $(PYTEST_ARGS)

test-hdfs: $(VENV)/.has-test $(VENV)/hadoop/.has-jars
	$(RUN) HADOOP_JARS="$(abspath $(VENV))/hadoop" python -m pytest tests/storage/test_hdfs.py $(PYTEST_ARGS)

test-all: test test-oldest test-pandas3

# A test saves any answer that it lacks, so starting from none leaves no stale one.
r-answers: $(VENV)/.has-test
	Rscript -e 'library(survival); library(glmnet); library(cmprsk)'
	rm -rf tests/r_answers
	$(RUN) $(PYTEST) $$(grep -rlwE 'in_r|coxph' tests --include='test_*.py')

lint: $(VENV)/.has-lint
	$(RUN) python -m ruff check .
	$(RUN) python -m ruff format --check .
	$(RUN) python -m mypy

bundle: $(VENV)/bin/python
	$(RUN) sh scripts/bundle.sh dist $(PIP_ARGS)

$(VENV)/.has-benchmark: INSTALL += --no-binary coxstream
benchmark: $(VENV)/.has-benchmark
	$(RUN) python -m benchmarks $(BENCHMARK_ARGS)

clean:
	rm -rf .venv .venv-oldest dist

$(VENV)/bin/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 10))' || \
		{ echo "This needs Python 3.10 or later. Name one: make PYTHON=python3.12" >&2; exit 2; }
	$(PYTHON) -m venv "$(VENV)" || { rm -f "$@"; exit 2; }

# A stamp for each extra in pyproject.toml.
$(VENV)/.has-%: pyproject.toml | $(VENV)/bin/python
	$(INSTALL) --editable ".[spark,$*]"
	@touch "$@"

$(VENV)/pandas3/.has-pandas: $(VENV)/.has-test
	$(INSTALL) --no-deps --upgrade --target "$(@D)" "pandas>=3,<4"
	@touch "$@"

# This old pyspark is never run. It holds the jars of Hadoop's servers, which later ones lack.
$(VENV)/hadoop/.has-jars: | $(VENV)/bin/python
	micromamba create --quiet --yes --prefix "$(abspath $(@D))" --channel conda-forge --no-deps pyspark=3.0.1
	@touch "$@"

$(OLDEST_VENV)/bin/python:
	python="$$(sh scripts/find-python.sh 3.10)" && "$$python" -m venv "$(OLDEST_VENV)"

$(OLDEST_VENV)/.has-oldest: pyproject.toml conf/oldest.txt | $(OLDEST_VENV)/bin/python
	$(call install,$(OLDEST_VENV)) --constraint conf/oldest.txt --editable ".[spark,test]"
	@touch "$@"
