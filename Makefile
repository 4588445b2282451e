BIN := .venv/bin
INSTALLED := .venv/installed

# MPI stays in shared memory, and each rank has one BLAS thread.
demo test test-minimum bench wheel-check: export UCX_TLS = self,sm
demo test test-minimum bench wheel-check: export OPENBLAS_NUM_THREADS = 1
demo test test-minimum bench wheel-check: export OMP_NUM_THREADS = 1

.PHONY: install demo test test-minimum lint bench wheel-check

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt scripts/install.sh
	@sh scripts/install.sh
	@touch $@

demo: install
	$(BIN)/jumpset run convection

test: install
	$(BIN)/python -m pytest -n 2 --dist worksteal

test-minimum: install
	sh scripts/check_minimum.sh

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

bench: install
	$(BIN)/python benchmarks/all.py $(if $(INSTANCES),--instances "$(INSTANCES)")

wheel-check: install
	sh scripts/check_wheel.sh
