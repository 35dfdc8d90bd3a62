BIN := .venv/bin

.PHONY: demo test lint test-clients test-pypi test-install benchmark benchmark-full

demo: .venv/ready
	$(BIN)/petsc-pdas -problem grains -phases 6 -epsilon 0.02 -max_time 0.5 -output demo -overwrite
	@echo "The picture is demo/phases.png"

.venv/ready: setup.cfg scripts/setup.sh
	scripts/setup.sh

test: .venv/ready
	$(BIN)/python -m pytest -q

lint: .venv/ready
	$(BIN)/python -m ruff check .
	$(BIN)/python -m mypy

# PETSc's C tutorials as clients. This installs Debian's PETSc headers, which are large.
test-clients: .venv/ready
	scripts/test-clients.sh

# The whole suite against the current PETSc from PyPI, which is compiled first.
test-pypi:
	scripts/test-pypi.sh

# A wheel and a git URL, each installed and run outside the checkout.
test-install: .venv/ready
	scripts/test-install.sh

benchmark: .venv/ready
	$(BIN)/python -m benchmarks quick

benchmark-full: .venv/ready
	$(BIN)/python -m benchmarks full
