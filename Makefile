BIN := .venv/bin
# Simulations and tests run in several processes, which should not each start BLAS threads.
ONE_THREAD := OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1
STUDIES ?= $(basename $(notdir $(wildcard studies/[a-z]*.py)))
BENCH ?= real_tables imputing survival testing mixing scale startup diagnose

.PHONY: demo test lint notebooks studies bench check-install check-lowest

demo: .venv/installed
	$(BIN)/pmi demo

test: .venv/installed-dev
	$(ONE_THREAD) $(BIN)/pytest -n auto --maxprocesses 4

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: .venv/installed-dev
	$(ONE_THREAD) $(BIN)/python -m studies._notebooks

studies: .venv/installed-dev
	for name in $(STUDIES); do $(ONE_THREAD) $(BIN)/python -m studies.$$name || exit 1; done

bench: .venv/installed-dev
	@command -v Rscript >/dev/null || { echo "make bench needs R. See docs/performance.md."; exit 1; }
	for name in $(BENCH); do $(ONE_THREAD) $(BIN)/python -m benchmarks.$$name $(CASES) || exit 1; done

check-install: .venv/installed-dev
	scripts/check-install

check-lowest:
	scripts/check-lowest

.venv/installed: pyproject.toml constraints.txt
	@$(BIN)/python -c 'import sys, pip; sys.exit(sys.version_info < (3, 12))' 2>/dev/null || { \
		python=$$(PYTHON="$(PYTHON)" scripts/find-python) && \
		echo "Creating .venv with $$python" && "$$python" -m venv --clear .venv; }
	$(BIN)/python -m pip install --quiet -c constraints.txt -e .
	@touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/python -m pip install --quiet -c constraints.txt -e '.[dev]'
	@touch $@
