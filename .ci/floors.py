"""Print a pin at the lowest version of each dependency that pyproject.toml declares."""

import tomllib
from pathlib import Path

from packaging.requirements import Requirement

# Not our dependencies, but their newest versions break the lowest of ours.
COMPANIONS = [
    "universal-pathlib==0.2.6",  # for Airflow 2.11.0's ObjectStoragePath
    "polars<2",  # for scikit-learn 1.5's ColumnTransformer
]

print(*COMPANIONS, sep="\n")
project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [lines for name, lines in project["optional-dependencies"].items() if name != "dev"]
for lines in (project["dependencies"], *extras):
    for requirement in map(Requirement, lines):
        floors = [part.version for part in requirement.specifier if part.operator == ">="]
        if not floors:
            raise SystemExit(f"{requirement} has no lowest version. Give it one, with >=.")
        if requirement.name != "torch":  # gigabytes for each version: the Makefile pins it
            print(f"{requirement.name}=={floors[0]}")
