# Every target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint bench

demo: .venv/has-all
	$(BIN)/streamcoder demo $(ARGS)

# Where Python may write no bytecode, each child process of a test would compile all that it imports.
test: .venv/has-test
	$(BIN)/python -m compileall -q -j0 streamcoder
	$(BIN)/streamcoder compile
	$(BIN)/pytest -n auto --dist worksteal $(ARGS)

lint: .venv/has-test .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# On a CPU with AVX-512, both streamcoder and its peers keep to AVX2, which most machines have.
ifneq ($(shell grep -s -m1 avx512f /proc/cpuinfo),)
bench: export NUMBA_CPU_NAME = haswell
bench: export NUMBA_CPU_FEATURES = +avx2,+fma
bench: export OPENBLAS_CORETYPE = Haswell
endif
bench: .venv/has-bench
	$(BIN)/streamcoder compile
	$(BIN)/python -m tools.benchmarks.compression $(if $(PLOTS),--plot $(PLOTS)/ratio.png)
	$(BIN)/python -m tools.benchmarks.fidelity
	$(BIN)/python -m tools.benchmarks.speed
	$(BIN)/python -m tools.benchmarks.ward
	$(BIN)/python -m tools.benchmarks.wire $(if $(PLOTS),--plot $(PLOTS)/wire.png)
	$(BIN)/python -m tools.benchmarks.hub
	$(BIN)/python -m tools.benchmarks.reading
	$(BIN)/python -m tools.benchmarks.windows
	$(BIN)/python -m tools.benchmarks.channels
	$(BIN)/python -m tools.benchmarks.page

.venv/pyvenv.cfg:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("streamcoder needs Python 3.11 or later: make PYTHON=...")'
	@echo "Making a virtual environment in .venv"
	@$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml .venv/pyvenv.cfg
	@echo "Installing streamcoder[$*] into .venv. The first time, that takes a minute or two."
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]" \
		--config-settings editable_mode=compat
	@touch $@
