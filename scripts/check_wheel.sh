#!/bin/sh
# Installs the wheel, and then the git URL, outside the checkout, and runs a bundled example there.
set -eu
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

"$checkout/.venv/bin/python" -m build --outdir dist "$checkout" >build.log 2>&1 || {
    cat build.log
    exit 1
}
"$checkout/.venv/bin/python" -m venv venv
install() {
    venv/bin/python -m pip install --quiet --disable-pip-version-check \
        --constraint "$checkout/constraints.txt" "$@"
}

check() {
    test -f venv/lib/python*/site-packages/jumpset/py.typed
    if [ "$(uname -sm)" = "Linux x86_64" ]; then
        venv/bin/jumpset run convection --set mesh.cells=16 --out "$1-serial"
        venv/bin/mpirun -n 2 venv/bin/jumpset run convection --set mesh.cells=16 --out "$1-mpi"
        test -s "$1-mpi/report.html"
    else
        venv/bin/jumpset run deconvolution --set mesh.cells=256 --out "$1-serial"
    fi
    test -s "$1-serial/report.html"
}

install dist/*.whl
check wheel
install --force-reinstall --no-deps "git+file://$checkout"
check git
