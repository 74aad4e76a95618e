PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
comma := ,
# Aurora reads the benchmark's samples as MTH5, and one benchmark runs on Dask.
EXTRAS ?= dev$(if $(filter bench,$(MAKECMDGOALS)),$(comma)formats$(comma)dask)
# With it set, as in many containers, every process would compile every import again.
unexport PYTHONDONTWRITEBYTECODE
PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal --quiet
TOOLS := $(VENV)/has-$(subst $(comma),-,$(EXTRAS))

# uv installs several times faster; pip takes over where only it knows the way to the packages.
install = $(BIN)/pip install --quiet --disable-pip-version-check uv \
	&& $(BIN)/uv pip install --quiet --python $(BIN)/python --editable '$(1)' \
	|| $(BIN)/pip install --quiet --editable '$(1)'

.PHONY: demo test test-slow lint bench soak clean

demo: $(VENV)/has-mtwatch
	$(BIN)/mtwatch demo

test: $(TOOLS)
	$(PYTEST) -m 'not slow'

test-slow: $(TOOLS)
	$(PYTEST) -m slow

lint: $(TOOLS)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(TOOLS)
	$(BIN)/python -m benchmarks

soak: $(TOOLS)
	$(BIN)/python -m benchmarks.soak

clean:
	rm -rf $(VENV) .peers mtwatch-demo

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-mtwatch: pyproject.toml | $(BIN)/pip
	$(call install,.)
	touch $@

$(TOOLS): pyproject.toml | $(BIN)/pip
	$(call install,.[$(EXTRAS)])
	touch $@
