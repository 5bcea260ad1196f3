#!/usr/bin/env bash
# Fits the bundled cells, each from its fit/ logs alone: bash scripts/fit-bundled-cells.sh ../shared/data/cells [FOLDER]
set -euo pipefail
data=$1
out=${2:-$(dirname "$0")/../bmsd/cell/bundled}

# name, volts (lowest, highest), amperes (out, in), discharge C (coldest, hottest), charge C, description, credit
fit() {
    "${BMSD:-bmsd}" fit "$data/$1"/fit/* --out "$out/$1.toml" \
        --voltage-min-v "$2" --voltage-max-v "$3" --discharge-current-a "$4" --charge-current-a "$5" \
        --discharge-temperature-min-c "$6" --discharge-temperature-max-c "$7" \
        --charge-temperature-min-c "$8" --charge-temperature-max-c "$9" --description "${10}" --credit "${11}"
}

fit panasonic-18650pf 2.5 4.2 10 2.9 -20 60 10 45 \
    "Panasonic NCR18650PF, NCA, rated 2.9 Ah" \
    "Fitted to measurements by P. Kollmeyer, University of Wisconsin-Madison, doi 10.17632/wykht8y7tg.1"
fit a123-26650 2.0 3.6 50 10 -30 55 0 55 \
    "A123 ANR26650M1-B, LFP, rated 2.5 Ah" \
    "Fitted to measurements by A. Kawakita de Souza, UCCS, doi 10.17632/p8kf893yv3.1, CC BY 4.0"
fit lead-acid-12v 10.5 14.7 20 6 -15 50 0 40 \
    "A sealed 12 V lead-acid block of about 20 Ah. Its ratings are typical of such blocks: check your datasheet" \
    "Fitted to measurements by V. Sulzer and others, github.com/valentinsulzer/faster-lead-acid, BSD-3-Clause"
