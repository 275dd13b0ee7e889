#!/bin/sh
# The image may be read-only and the user may have no home, so every cache goes to one folder.
# Point GPUFC_CACHE at a lasting one, and kernels are compiled once for all jobs.
set -eu
cache="${GPUFC_CACHE:-${TMPDIR:-/tmp}/gpufc-cache-$(id -u)}"
if ! mkdir -p "$cache" || [ ! -w "$cache" ]; then
    echo "Error: $cache is not writable. Add --tmpfs /tmp, or set GPUFC_CACHE to a mounted folder." >&2
    exit 2
fi
export NUMBA_CACHE_DIR="${NUMBA_CACHE_DIR:-$cache/numba}"
export CUPY_CACHE_DIR="${CUPY_CACHE_DIR:-$cache/cupy}"
export CUDA_CACHE_PATH="${CUDA_CACHE_PATH:-$cache/cuda}"
export MPLCONFIGDIR="${MPLCONFIGDIR:-$cache/matplotlib}"
export TEMPLATEFLOW_HOME="${TEMPLATEFLOW_HOME:-$cache/templateflow}"

# A BIDS App is called as IMAGE INPUT OUT participant|group, with no command.
case "${3:-}" in
    participant | group) if [ -e "$1" ] || [ "${1#s3://}" != "$1" ]; then set -- run "$@"; fi ;;
esac
exec "$(dirname "$0")/gpufc" "$@"
