#!/usr/bin/env bash
# The recipe of checkpoints/video-1.safetensors. Stopped, it goes on where it was when run again.
# It takes under ten minutes on two cores.
set -euo pipefail
cd "$(dirname "$0")/.."

vqtorch train video "${VQTORCH_DATA:-../shared/data}/train" \
    --output runs/video/video-1.safetensors --logdir runs/video --resume --seed 0 \
    --credit "CID22 training set, Cloudinary, CC BY-SA 4.0"
