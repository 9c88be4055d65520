#!/usr/bin/env bash
# The recipe of checkpoints/eapc-1.safetensors. It uses no image.
# It takes about half a minute on two cores.
set -euo pipefail
cd "$(dirname "$0")/.."

vqtorch train eapc --output runs/eapc/eapc-1.safetensors --logdir runs/eapc --sample 100000 --seed 0
