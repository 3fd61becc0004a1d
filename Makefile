# ECOTONE_BUILD=conda, conda-openmpi or wheel forces a build of DOLFINx: see docs/clusters.md.
BIN := .venv/bin

# Packages are installed uncompiled. Without byte-code, every process would start seconds later.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test lint test-short test-short-ranks test-full bench studies

run:  ## The three-species harvesting scenario, to t = 80
	@tools/environment.sh
	$(BIN)/ecotone run harvesting --out results/harvesting --resume

test: lint  ## The linters, and every test but the slowest
	$(BIN)/pytest -q -rs -n 2 --dist worksteal -m "not ranks and not full"
	$(BIN)/pytest -q -rs -m "ranks and not full"

lint:
	@tools/environment.sh tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
ifeq ($(shell command -v biome),)
	@echo "SKIPPED: the lint of app/pages/web, which needs biome on PATH (npm: @biomejs/biome)"
else
	biome ci --error-on-warnings --config-path=tools/biome.json app/pages/web/*.js app/pages/web/*.css
endif
	$(BIN)/mypy -p ecotone
	$(BIN)/mypy benchmarks
	$(BIN)/lint-imports --no-cache

test-short:  ## A few tests of each library, for another build of DOLFINx
	@tools/environment.sh tests
	$(BIN)/pytest -q -rs -n 2 --dist worksteal @tests/install/short.txt

test-short-ranks:  ## A few tests of launching, files, errors and signals, for another MPI
	@tools/environment.sh tests
	$(BIN)/pytest -q -rs @tests/install/short-ranks.txt

test-full:  ## The reference values at their published size, more killed runs, 500 drawn models
	@tools/environment.sh tests
	$(BIN)/pytest -q -m full

bench:  ## Against the rivals. JOBS="small spiral" picks some; run nothing beside it
	@tools/environment.sh benchmarks rivals
	$(BIN)/python benchmarks/bench.py $(JOBS)

studies:  ## Every published study at full size
	@tools/environment.sh
	$(BIN)/ecotone reproduce all
