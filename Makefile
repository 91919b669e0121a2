# `make demo` and `make test` do all their own set-up, in .venv. Choose an interpreter with
# `make test PYTHON=/path/to/python`.
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo test test-all examples lint docs

demo: .venv/runtime.stamp
	$(BIN)/bayes-jmcm demo --report demo-report.html

test: .venv/dev.stamp
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m 'not slow and not examples'

test-all: test
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m slow

examples: .venv/dev.stamp
	$(BIN)/pytest --numprocesses 2 -m examples tests/examples

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/python -m docs.check_docstrings

# From nothing, since Sphinx repeats no warning about a page that has not changed.
docs: .venv/dev.stamp
	rm -rf build/docs
	$(BIN)/sphinx-build -M html . build/docs --conf-dir docs --fail-on-warning --quiet
	@echo "The manual is at build/docs/html/index.html"

.venv/runtime.stamp: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing bayes_jmcm and its dependencies into .venv. This takes a few minutes."
	$(INSTALL) --editable .
	@touch $@

.venv/dev.stamp: .venv/runtime.stamp
	$(INSTALL) --editable '.[dev]'
	@touch $@

$(BIN)/pip:
	@for python in $(or $(PYTHON),python3.12 python3.13 python3.14 python3 python \
	    "$${PYENV_ROOT:-$$HOME/.pyenv}"/versions/3.*/bin/python); do \
	  if "$$python" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; then \
	    exec "$$python" -m venv .venv; \
	  fi; \
	done; \
	echo "bayes_jmcm needs Python 3.12 or newer, as PyMC 6 does, and none was found." >&2; \
	echo "Install one (say, 'pyenv install 3.12'), or name one: make PYTHON=/path/to/python" >&2; \
	exit 1
