#!/bin/sh
# Build what a cluster with no internet needs. Usage: bundle.sh OUTPUT [OPTIONS FOR pip download]
set -eu
out=$1
shift
export PIP_DISABLE_PIP_VERSION_CHECK=1

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
bundle=$scratch/spark-daccox-bundle

python -m pip wheel --quiet --no-deps --wheel-dir "$bundle" .
# Wheels only: the cluster may have no compiler.
python -m pip download --quiet --only-binary :all: --dest "$bundle/wheelhouse" "$@" \
    "$bundle"/*.whl "pandas<3" "tomli>=2" rdata
rm "$bundle"/wheelhouse/spark_daccox-*.whl
cp "$bundle"/*.whl "$bundle/spark_daccox.zip"  # A pure wheel is a zip that Python can import.
mkdir "$bundle/jobs" "$bundle/conf" "$bundle/docs"
cp jobs/*.py "$bundle/jobs"
cp conf/*.toml conf/*.conf conf/*.properties "$bundle/conf"
cp -R docs/. "$bundle/docs"
cp README.md LICENSE "$bundle"

mkdir -p "$out"
tar -czf "$out/spark-daccox-bundle.tar.gz" -C "$scratch" spark-daccox-bundle
echo "Wrote $out/spark-daccox-bundle.tar.gz. docs/install.md says how to use it."
