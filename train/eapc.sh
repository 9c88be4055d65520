#!/usr/bin/env bash
# The recipe of checkpoints/eapc-1.safetensors. It uses no image.
set -euo pipefail
cd "$(dirname "$0")/.."

vqtorch train eapc --output runs/eapc/eapc-1.safetensors --logdir runs/eapc --sample 100000 --seed 0
