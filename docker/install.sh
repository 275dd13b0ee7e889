#!/bin/sh
# Usage: install.sh SOURCE ENVIRONMENT EXTRAS
set -eu
python3 -m venv "$2"
"$2/bin/python" -m pip install --quiet --no-cache-dir --constraint "$1/constraints.txt" "$1[$3]"
install -m 755 "$1/docker/entrypoint.sh" "$2/bin/gpufc-entrypoint"
