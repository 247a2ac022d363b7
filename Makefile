PYTHON ?= python3
BIN := .venv/bin
PINS := deploy/constraints.txt
CONDA ?= micromamba
WEED := .venv/seaweedfs/bin/weed
# The tests write and flush many small files. Those go to memory if it has 4 GB of room and TMPDIR is not set.
TEST_TMPDIR = $(or $(TMPDIR),$(shell df -Pk /dev/shm 2>/dev/null | awk 'NR == 2 && $$4 > 4e6 { print $$6 }'),/tmp)

.PHONY: demo test test-system drill bench lint install pins docs clean

demo: install  ## Run the service on simulated granules
	$(BIN)/agri-destripe demo

test: .venv/.with-test  ## Run the tests; they need no system package
	TMPDIR="$(TEST_TMPDIR)" OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal $(PYTEST_ARGS)

test-system: .venv/.with-test .venv/.with-system $(WEED)  ## The production shape; needs PostgreSQL and Chromium installed
	$(BIN)/pytest -m system -o testpaths=tests/system -n 3 --dist loadscope $(PYTEST_ARGS)

drill: .venv/.with-test .venv/.with-system $(WEED)  ## 1,000 granules through revisions, releases, kills, races, S3 errors and a Prefect restart
	$(BIN)/python -m tests.system.drill

bench: .venv/.with-test .venv/.with-bench  ## Every figure in the docs; about an hour on two idle cores
	for name in default errors waves slot reads gate methods service year detectors; do $(BIN)/python -m tests.benchmarks.$$name || exit; done

lint: .venv/.with-test  ## All static checks
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --platform win32 --cache-dir .mypy_cache/win32  # Finds the calls that Windows lacks.
	$(BIN)/lint-imports --no-cache

install: .venv/.with-nothing  ## Install the command into .venv, with pinned versions

pins: $(BIN)/uv  ## Move the pins to the newest versions that pyproject.toml allows
	$(BIN)/uv pip compile -q --upgrade --universal --python-version 3.11 --all-extras --no-header --no-annotate \
		pyproject.toml -o $(PINS)

docs: .venv/.with-test  ## Write docs/settings.md from the models
	$(BIN)/python -m tests.settings_page > docs/settings.md

clean:
	rm -rf .venv demo-output dist .hypothesis .mypy_cache .pytest_cache .ruff_cache

$(BIN)/uv:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: make PYTHON=...")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q uv==0.13.15

$(WEED): | $(BIN)/uv
	@command -v $(CONDA) >/dev/null || { echo "SeaweedFS comes from conda-forge: install micromamba, or make CONDA=conda"; exit 1; }
	$(CONDA) create -q -y -p "$(CURDIR)/.venv/seaweedfs" --override-channels -c conda-forge seaweedfs=4.18

# uv is much the faster, but only pip reads pip.conf, where a site's mirror may be set.
.venv/.with-%: pyproject.toml $(PINS) | $(BIN)/uv
	$(BIN)/uv pip install -q --python $(BIN)/python --compile-bytecode -c $(PINS) -e '.$(if $(filter nothing,$*),,[$*])' \
		|| $(BIN)/python -m pip install -q -c $(PINS) -e '.$(if $(filter nothing,$*),,[$*])'
	$(BIN)/python -m compileall -q destripe_core flows  # As installing a wheel would.
	touch $@
