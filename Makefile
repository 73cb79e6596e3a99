PYTHON ?= python3

.PHONY: help demo test faults bytecode bench lint reference pin clean

help:
	@echo "make demo    watch the whole system run on embedded servers"
	@echo "make test    run the tests (docs/architecture.md lists the tools that some need)"
	@echo "make faults  run the slow tests: faults under load, and long simulations"
	@echo "make bench   measure speed and memory against other stream processors"
	@echo "make lint    run ruff, mypy and import-linter"
	@echo "make reference  write the references of the commands and the library from the code"
	@echo "make pin     record a release for the compatibility tests: make pin RELEASE=COMMIT"
	@echo "make clean   remove the virtual environments and downloads"

demo: .venv-demo/installed
	@.venv-demo/bin/slateblend demo $(ARGS)

test: bytecode
	.venv/bin/pytest -m 'not faults' --numprocesses 3 --dist loadfile $(ARGS)

faults: bytecode
	.venv/bin/pytest -m faults --numprocesses 3 --dist loadfile $(ARGS)

# Under PYTHONDONTWRITEBYTECODE, each of the tests' many processes would compile the source again.
bytecode: .venv/installed
	@.venv/bin/python -m compileall -q blending stream_app

bench: .venv-bench/installed
	.venv-bench/bin/python -m benchmarks $(ARGS)

lint: .venv/installed
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports --no-cache

reference: .venv/installed
	.venv/bin/python -m tools.reference

pin: .venv/installed
	.venv/bin/python -m tests.releases.pin $(RELEASE)

clean:
	rm -rf .venv .venv-demo .venv-bench .cache

.venv-demo/installed: EXTRAS = embedded
.venv-bench/installed: EXTRAS = embedded,protoc,bench
.venv/installed: EXTRAS = embedded,plots,msk,protoc,dev

%/installed: pyproject.toml hatch_build.py $(wildcard native/*)
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"slateblend needs Python 3.11 or later: try make PYTHON=python3.12")'
	@echo "Installing into $*; this takes a minute, once."
	@$(PYTHON) -m venv $*
	@$*/bin/python -m pip install --quiet --disable-pip-version-check --editable '.[$(EXTRAS)]'
	@touch $@
