#!/bin/bash
# deploy/'s Prometheus files and Grafana dashboard, against a real Prometheus and a real cluster.
set -euo pipefail
. .ci/lib.sh

apt_install prometheus
promtool check config deploy/prometheus/prometheus.yml
promtool test rules deploy/tests/rules_test.yml
python3 deploy/tests/scrape.py "${GAK:-target/release/gak}"
