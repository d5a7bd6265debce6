# Every target sets up what it needs in .venv. Choose the interpreter with PYTHON=python3.13.
PYTHON ?= python3
BIN := .venv/bin
OUT ?= results
EXPERIMENTS := risk_aversion binomial_tree_es precommitment q_learning backtest deep_rl betting_agents gallery tutorials shortfall_limit guarantee

.PHONY: demo test test-floors test-rl test-exhaustive lint docs bench baseline experiments clean

demo: .venv/base
	$(BIN)/rsmdp solve rsmdp/Inventory-v0 --risk entropic:0
	@echo
	$(BIN)/rsmdp solve rsmdp/Inventory-v0 --risk entropic:0.5

test: .venv/dev
	$(BIN)/pytest -q -n auto --maxprocesses 4

# Two releases of Numba would overwrite each other's cache.
test-floors: .venv-floors/dev
	NUMBA_CACHE_DIR='$(CURDIR)/.venv-floors/numba' \
		.venv-floors/bin/pytest -q $(or $(ARGS),-n auto --maxprocesses 4)

test-rl: .venv/dev .venv/rl
	$(BIN)/pytest -q -m rl tests

test-exhaustive: .venv/dev
	$(BIN)/pytest -q -n auto -m exhaustive --verify-all tests

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/docs
	$(BIN)/mkdocs build

baseline: .venv/base
	$(BIN)/python -m experiments.benchmarks.baseline $(COMMIT) $(ARGS)

bench: .venv/bench
	$(BIN)/python -m experiments.benchmarks $(ARGS)

experiments: .venv/rl
	for name in $(EXPERIMENTS); do $(BIN)/python -m experiments.$$name --out $(OUT) || exit; done
	cp $(OUT)/risk_aversion.png $(OUT)/binomial_tree_es.png $(OUT)/betting_agents.png $(OUT)/gallery/*.png $(OUT)/tutorials/*.png docs/figures/

clean:
	rm -rf .venv .venv-floors results site dist .mypy_cache .pytest_cache .ruff_cache .hypothesis

.venv/base: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/dev .venv/docs .venv/bench: .venv/%: .venv/base
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@

# The oldest libraries that pyproject.toml allows: its line "name>=1.2" becomes name==1.2.*.
# NumPy 2.0 and Numba 0.60 need Python 3.11 or 3.12.
.venv-floors/dev: pyproject.toml
	test -x $(@D)/bin/pip || $(PYTHON) -m venv $(@D)
	sed -n 's/^ *"\([a-z]*\)>=\([0-9.]*\)",$$/\1==\2.*/p' pyproject.toml > $(@D)/floors.txt
	$(@D)/bin/pip install --quiet --requirement $(@D)/floors.txt --editable '.[dev]'
	touch $@

# PyTorch is pinned to the release that the agents are tested with.
.venv/rl: .venv/base
	$(BIN)/pip install --quiet 'torch==2.13.0' --editable '.[rl]'
	touch $@
