export OPENBLAS_NUM_THREADS ?= 1
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test coverage docs mutants mutants-changed lint test-lab firmware test-firmware test-arm test-vcan test-pi-page campaign bench clean

demo: .venv/.run
	$(BIN)/bmsd demo

# The safety tests run apart, so that no other test counts towards the safety core's coverage.
test: coverage
	$(BIN)/pytest -n auto --ignore tests/core/safety

coverage: .venv/.dev
	$(BIN)/pytest -n auto -q tests/core/safety --cov --cov-report=term-missing

docs: .venv/.dev
	$(BIN)/python docs/generate.py

mutants: .venv/.dev
	$(BIN)/python -P tests/mutants.py $(ONLY)

mutants-changed: .venv/.dev
	$(BIN)/python -P tests/mutants.py --changed

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test-lab: .venv/.dev
	$(BIN)/pytest -n auto -m lab

firmware:
	$(MAKE) -C firmware stm32

test-firmware: .venv/.dev
	$(MAKE) firmware
	$(BIN)/pytest -n auto tests/firmware

test-arm:
	tests/arm

test-vcan:
	tests/vcan/run

test-pi-page:
	tests/vcan/pi-page

bench: .venv/.dev
	$(BIN)/python -m bench

campaign: .venv/.dev
	$(BIN)/python -m tests.campaign $(ONLY)

clean:
	rm -rf .venv .venv-vcan build dist firmware/build

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[serve]"
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@ .venv/.run
