# Every target sets up what it needs in .venv. Choose the interpreter with PYTHON=python3.13.
PYTHON ?= python3
BIN := .venv/bin
OUT ?= results
EXPERIMENTS := risk_aversion binomial_tree_es precommitment q_learning backtest deep_rl

.PHONY: demo test test-rl test-exhaustive lint bench experiments clean

demo: .venv/base
	$(BIN)/rsmdp solve rsmdp/Inventory-v0 --risk entropic:0
	@echo
	$(BIN)/rsmdp solve rsmdp/Inventory-v0 --risk entropic:0.5

test: .venv/dev
	$(BIN)/pytest -q -n auto --maxprocesses 4

test-rl: .venv/dev .venv/rl
	$(BIN)/pytest -q -m rl tests

test-exhaustive: .venv/dev
	$(BIN)/pytest -q -n auto -m exhaustive tests

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/bench
	$(BIN)/python -m experiments.benchmarks $(ARGS)

experiments: .venv/rl
	for name in $(EXPERIMENTS); do $(BIN)/python -m experiments.$$name --out $(OUT) || exit; done
	cp $(OUT)/risk_aversion.png $(OUT)/binomial_tree_es.png docs/figures/

clean:
	rm -rf .venv results dist .mypy_cache .pytest_cache .ruff_cache .hypothesis

.venv/base: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/dev .venv/bench: .venv/%: .venv/base
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@

# PyTorch is pinned to the release that the agents are tested with.
.venv/rl: .venv/base
	$(BIN)/pip install --quiet 'torch==2.13.0' --editable '.[rl]'
	touch $@
