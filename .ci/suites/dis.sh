#!/usr/bin/env bash
# Real gateways between stand-in simulators: recorded traffic, PDUs from opendis, 10,000 entities.
set -euo pipefail
source .ci/lib.sh

pip_install opendis==1.0
python3 agent/tests/dis/simulators.py "${GAK:-target/release/gak}" ../shared/data/dis
