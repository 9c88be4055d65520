#!/usr/bin/env bash
# At commit 8932e01, the recipe of checkpoints/deblock-1.safetensors. With today's trainer it also
# trains on chains, and makes a chroma network. Stopped, it goes on where it was when run again.
set -euo pipefail
cd "$(dirname "$0")/.."

vqtorch train deblock "${VQTORCH_DATA:-../shared/data}/train" \
    --output runs/deblock/deblock-1.safetensors --logdir runs/deblock --resume \
    --rounds 24 --steps 500 --seed 0 \
    --credit "CID22 training set, Cloudinary, CC BY-SA 4.0"
