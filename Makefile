PYTHON ?= python3
BIN := .venv/bin
export MLFLOW_DISABLE_TELEMETRY := true
# The tests start many interpreters, and each would compile torch, MLflow and Airflow anew.
unexport PYTHONDONTWRITEBYTECODE
test: export PYTHONPYCACHEPREFIX := $(abspath .venv/bytecode)
# Two workers with two threads each would only wait for one another.
test: export OMP_NUM_THREADS := 1

.PHONY: demo test lint test-floors test-airflow

demo: .venv/.installed
	$(BIN)/rks-monitor demo

test: lint
	$(BIN)/pytest -n 2 --dist loadfile

lint: .venv/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

.venv/.installed: pyproject.toml constraints.txt
	@.ci/make-venv "$(PYTHON)" .venv
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable ".[airflow,s3,spark,dev]"
	touch $@

# The targets below are not part of CI. They build their environments afresh with uv, which keeps
# one copy of torch for them all. TESTS replaces what they run, as in TESTS="tests/store -x".
ENVS ?= .venv-versions
AIRFLOWS ?= 2.11 3.0 newest
TOOLS := $(ENVS)/tools/bin
NEW_ENV := $(TOOLS)/uv venv --quiet --clear --python $(TOOLS)/python
INSTALL := $(TOOLS)/uv pip install --quiet $(addprefix --find-links=,$(PIP_FIND_LINKS)) --python
TORCH := $(shell grep '^torch==' constraints.txt)

# These run last: pyiceberg needs pyarrow 18, and its catalog a SQLAlchemy too new for Airflow 2.11.
LAKES := tests/readers/test_lakes.py

test-floors: $(TOOLS)/uv
	$(TOOLS)/python .ci/floors.py > $(ENVS)/floors.txt
	$(NEW_ENV) $(ENVS)/floors
	$(INSTALL) $(ENVS)/floors --constraint $(ENVS)/floors.txt $(TORCH) pip --editable ".[airflow,delta,s3,spark,dev]"
	$(ENVS)/floors/bin/pytest --ignore $(LAKES) $(or $(TESTS),-n 2 --dist loadfile)
	$(INSTALL) $(ENVS)/floors --no-deps "sqlalchemy>=2" pyarrow==18.0.0
	$(ENVS)/floors/bin/pytest $(LAKES)

test-airflow: $(addprefix test-airflow-,$(AIRFLOWS))

# Each version gets two environments: one with everything, and a worker with the operators alone.
test-airflow-%: .ci/airflow/%.txt $(TOOLS)/uv
	$(NEW_ENV) $(ENVS)/worker-$*
	$(INSTALL) $(ENVS)/worker-$* --constraint $< apache-airflow apache-airflow-providers-common-compat apache-airflow-providers-sqlite pandas pyarrow
	$(INSTALL) $(ENVS)/worker-$* --no-deps --reinstall .
	$(NEW_ENV) $(ENVS)/airflow-$*
	$(INSTALL) $(ENVS)/airflow-$* --constraint $< $(TORCH) --editable ".[airflow,s3]" aiosmtpd apache-airflow-providers-sqlite google-cloud-bigquery hypothesis "moto[server]" pytest
	$(TOOLS)/uv pip freeze --quiet --python $(ENVS)/airflow-$* | grep -E '^(apache-airflow|mlflow|numpy|pandas)=='
	RKS_WORKER_PYTHON=$(abspath $(ENVS))/worker-$*/bin/python $(ENVS)/airflow-$*/bin/pytest $(or $(TESTS),tests/integrations/test_airflow_*.py)

$(TOOLS)/uv:
	@.ci/make-venv "$(PYTHON)" $(ENVS)/tools
	$(TOOLS)/pip install --quiet --constraint constraints.txt packaging uv
