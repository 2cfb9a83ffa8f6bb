BIN := .venv/bin
COMPLEX := .venv-complex/bin
PYTHON ?= $$(tools/find-python)
# One thread a rank, or the ranks fight for the cores.
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1
# With more ranks than cores, a rank that waits should sleep.
CROWDED := MPIR_CVAR_CH4_PROGRESS_THROTTLE=1 MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT=100

.PHONY: setup demo lint test test-complex test-slow bench docs docker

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
	$(BIN)/pytest -q --numprocesses 2 -m "not slow and not complex and (serial or not long)"
	$(BIN)/mpirun -n 2 $(BIN)/pytest -q --one-in 4
	$(CROWDED) $(BIN)/mpirun -n 3 $(BIN)/pytest -q --one-in 4 -m "not slow and not long and not complex"

# The complex build of DOLFINx would overwrite the real one, so it has an environment of its own.
.venv-complex/ready: pyproject.toml constraints.txt
	test -x $(COMPLEX)/pip || { python="$(PYTHON)" && "$$python" -m venv .venv-complex; }
	$(COMPLEX)/pip install --quiet --constraint constraints.txt --editable ".[binary-complex]" pytest hypothesis
	touch $@

test-complex: .venv-complex/ready
	$(COMPLEX)/pytest -q -m complex tests/test_complex.py
	$(COMPLEX)/mpirun -n 2 $(COMPLEX)/pytest -q -m complex tests/test_complex.py
	$(CROWDED) $(COMPLEX)/mpirun -n 3 $(COMPLEX)/pytest -q -m complex tests/test_complex.py

test-slow: setup test-complex
	tools/gmsh-libraries $(BIN)/python
	$(BIN)/pytest -q -m "slow or long"
	$(BIN)/mpirun -n 2 $(BIN)/pytest -q
	$(CROWDED) $(BIN)/mpirun -n 3 $(BIN)/pytest -q

bench: setup
	tools/gmsh-libraries $(BIN)/python
	$(BIN)/python benchmarks/run.py $(ONLY)

.venv/docs-ready: .venv/ready
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[docs]"
	touch $@

docs: .venv/docs-ready
	tools/gmsh-libraries $(BIN)/python
	$(BIN)/python docs/site/gather.py build/pages
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs/site build/pages build/site
	@echo "open build/site/index.html"

# RUN replaces the image's command, which reproduces the paper into results/paper.
docker:
	mkdir -p results
	OWNER=$$(id -u):$$(id -g) docker compose -f docker/compose.yaml run --build --rm reproduce $(RUN)
