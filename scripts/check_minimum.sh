#!/bin/sh
# Runs the tests with the oldest versions that pyproject.toml allows, in an environment of their own.
# Usage: check_minimum.sh [FOLDER [PYTEST ARGUMENTS...]]
set -eu
cd "$(dirname "$0")/.."
venv=${1:-.venv-minimum}
[ $# -gt 0 ] && shift
[ $# -gt 0 ] || set -- -n 2 --dist worksteal

[ -x "$venv/bin/python" ] || .venv/bin/python -m venv "$venv"
venv=$(cd "$venv" && pwd)

# Each "name>=1.2" becomes "name==1.2". What these packages need in turn is left to pip.
"$venv/bin/python" - >"$venv/minimum.txt" <<'PYTHON'
import re
import tomllib

with open("pyproject.toml", "rb") as file:
    project = tomllib.load(file)["project"]
for group in project["dependencies"], *project["optional-dependencies"].values():
    for requirement in group:
        # DOLFINx has a single series, and its wheel may exist only as a post-release.
        if (found := re.match(r"([\w.-]+)>=([\w.]+)", requirement)) and "dolfinx" not in found[1]:
            print(f"{found[1]}=={found[2]}")
PYTHON
"$venv/bin/python" -m pip install --quiet --disable-pip-version-check --only-binary :all: \
    --constraint "$venv/minimum.txt" --editable ".[test,gurobi,gmsh]"
cat "$venv/minimum.txt"

# Two versions of Numba would overwrite each other's kernels.
export NUMBA_CACHE_DIR="$venv/kernels"
exec "$venv/bin/python" -m pytest "$@"
