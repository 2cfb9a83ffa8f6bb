BIN := .venv/bin
PYTHON ?= $$(tools/find-python)
# One thread a rank, or the ranks fight for the cores.
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1
# With more ranks than cores, a rank that waits should sleep.
CROWDED := MPIR_CVAR_CH4_PROGRESS_THROTTLE=1 MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT=100

.PHONY: setup demo lint test test-slow bench docker

setup: .venv/ready

.venv/ready: pyproject.toml constraints.txt
	test -x $(BIN)/pip || { python="$(PYTHON)" && "$$python" -m venv .venv; }
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[binary,test]"
	touch $@

demo: setup
	$(BIN)/mpirun -n 2 $(BIN)/tracemesh run sine

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test: lint
	tools/gmsh-libraries $(BIN)/python
	$(BIN)/pytest -q --numprocesses 2
	$(BIN)/mpirun -n 2 $(BIN)/pytest -q
	$(CROWDED) $(BIN)/mpirun -n 3 $(BIN)/pytest -q -m "not slow and not long"

test-slow: setup
	tools/gmsh-libraries $(BIN)/python
	$(BIN)/pytest -q -m slow
	$(CROWDED) $(BIN)/mpirun -n 3 $(BIN)/pytest -q -m long

bench: setup
	$(BIN)/python benchmarks/run.py $(ONLY)

# RUN replaces the image's command, which reproduces the paper into results/paper.
docker:
	mkdir -p results
	OWNER=$$(id -u):$$(id -g) docker compose -f docker/compose.yaml run --build --rm reproduce $(RUN)
