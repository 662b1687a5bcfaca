PYTHON ?= python3

# Bytecode is written on first import instead of at install time, since most is never needed.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint docs tutorials

demo: .venv/installed
	.venv/bin/gym-dtd improve --out out

test: .venv-dev/installed
	.venv-dev/bin/pytest -q -n auto --dist loadfile

lint: .venv-dev/installed
	.venv-dev/bin/ruff check .
	.venv-dev/bin/ruff format --check .
	.venv-dev/bin/lint-imports --no-cache
	.venv-dev/bin/python .ci/private_names.py
	.venv-dev/bin/mypy

docs: .venv-docs/installed
	PATH="$(CURDIR)/.venv-docs/bin:$$PATH" python tools/build_site.py

tutorials: .venv-dev/installed
	.venv-dev/bin/python tools/pages.py

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	.venv/bin/pip install -q --no-compile -e .
	touch $@

.venv-dev/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv-dev
	.venv-dev/bin/pip install -q --no-compile -c constraints.txt -e ".[dev]"
	touch $@

.venv-docs/installed: tools/requirements.txt
	$(PYTHON) -m venv .venv-docs
	.venv-docs/bin/pip install -q --no-compile -r $<
	touch $@
