#!/bin/sh
# The study from end to end, on simulated data. Usage: demo.sh OUTPUT SUBJECTS [SPARK_MASTER]
set -eu
out=$1
subjects=$2
master=${3:-local[2]}

run() {
    printf '\n$ %s\n' "$*"
    "$@"
}

# macOS has a `java` command even with no Java behind it, so run it.
if "${JAVA_HOME:+$JAVA_HOME/bin/}java" -version >/dev/null 2>&1; then
    run daccox simulate --scenario claims --subjects "$subjects" --output "$out/claims" --overwrite
    run spark-submit --master "$master" jobs/build_cohort.py --config conf/demo.toml \
        --claims "$out/claims/claims" --beneficiaries "$out/claims/beneficiaries" \
        --areas "$out/claims/areas" --output "$out/cohort" --overwrite
    run spark-submit --master "$master" jobs/fit_dac_cox.py --config conf/demo.toml \
        --input "$out/cohort" --daily "$out/claims/exposures" --output "$out/model" --overwrite
    run daccox validate --config conf/demo_validation.toml --input "$out/cohort" \
        --output "$out/validation" --overwrite
else
    echo "There is no Java here, so this demo uses the local engine and a ready-made cohort."
    echo "Install Java 17 to see Spark build the cohort from claims and fit it."
    run daccox simulate --scenario medicare --subjects "$subjects" --output "$out/medicare" \
        --overwrite
    run daccox fit --config conf/medicare_daily.toml --input "$out/medicare/patients" \
        --daily "$out/medicare/exposures" --output "$out/model" --overwrite
    run daccox validate --config conf/medicare.toml --input "$out/medicare/patients" \
        --penalty ridge --times 30 --folds 5 --output "$out/validation" --overwrite
fi
printf '\nOpen %s/model/report.html to see the result.\n' "$out"
printf '%s/validation/report.html shows how well a risk model predicts.\n' "$out"
