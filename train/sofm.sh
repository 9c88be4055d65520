#!/usr/bin/env bash
# The recipe of checkpoints/sofm-1.safetensors. Stopped, it goes on where it was when run again.
# It takes under ten minutes on two cores.
set -euo pipefail
cd "$(dirname "$0")/.."

vqtorch train sofm "${VQTORCH_DATA:-../shared/data}/train" \
    --output runs/sofm/sofm-1.safetensors --logdir runs/sofm --resume \
    --sample 1500000 --passes 5 --views 6 --seed 0 \
    --credit "CID22 training set, Cloudinary, CC BY-SA 4.0"
