PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint docs oldest vignettes benchmarks

$(VENV)/.demo: setup.cfg
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[star]"
	touch $@

$(VENV)/.dev: setup.cfg
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.demo

demo: $(VENV)/.demo
	$(BIN)/python examples/star.py

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.dev
	rm -rf build/pages && mkdir -p build/pages
	cp -r README.md CHANGELOG.md docs vignettes build/pages
	PATH="$(abspath $(BIN)):$$PATH" python -m zensical build --strict --clean
	@echo "Open build/site/index.html"

test: lint docs
	$(BIN)/python vignettes/build.py --check
	$(BIN)/pytest -q -n 2

# The tests on the lowest versions that setup.cfg allows.
oldest:
	$(PYTHON) -m venv $(VENV)-oldest
	sed -n '/^install_requires/,/^dev =/s/^\(.* = \| *\)\([^ ]*\)>=\(.*\)/\2==\3/p' setup.cfg > $(VENV)-oldest/pins.txt
	$(VENV)-oldest/bin/python -m pip install --quiet -r $(VENV)-oldest/pins.txt "pyarrow<18" --editable ".[dev]"
	$(VENV)-oldest/bin/pytest -q -n 2

vignettes: $(VENV)/.dev
	$(BIN)/python vignettes/build.py

benchmarks: $(VENV)/.dev
	for name in advice wider ablation recording paper accuracy differences coverage outcomes survival mistakes effects incomplete curved evaluation edges thompson sepsis speed wide everyday fuzz; do $(BIN)/python -m benchmarks.$$name || exit; done
