# Needs only Python 3.11 or later. To choose one: make test PYTHON=python3.12
SUITABLE = import sys; sys.exit(sys.version_info < (3, 11))
PYTHON ?= $(shell for name in python3 python3.14 python3.13 python3.12 python3.11 python; do \
	$$name -c '$(SUITABLE)' 2>/dev/null && echo $$name && break; done)
JOBS ?= 2
BIN = .venv/bin

# uv is quicker, but does not read pip's configuration, which may name a mirror.
install_editable = $(BIN)/uv pip install --compile-bytecode --python $(BIN)/python -c constraints.txt -e '$(1)' \
	|| $(BIN)/python -m pip install -c constraints.txt -e '$(1)'

.PHONY: install demo test lint

install: .venv/.dev-installed

demo: .venv/.installed
	$(BIN)/rvgal demo

test: install
	$(BIN)/pytest -n $(JOBS) --dist loadfile -ra

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/uv:
	@test -n "$(PYTHON)" || { echo "rvgal needs Python 3.11 or later on the PATH." >&2; exit 1; }
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt uv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/uv
	$(call install_editable,.)
	touch $@

.venv/.dev-installed: pyproject.toml constraints.txt | $(BIN)/uv
	$(call install_editable,.[dev])
	touch $@ .venv/.installed
