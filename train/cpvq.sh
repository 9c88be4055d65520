#!/usr/bin/env bash
# The recipe of checkpoints/cpvq-2.safetensors. Stopped, it goes on where it was when run again.
# It takes about two hours on two cores.
set -euo pipefail
cd "$(dirname "$0")/.."

mapfile -t images < <(
    for path in "${VQTORCH_DATA:-../shared/data}"/{train,train-large}/*; do
        grep -qxF "${path##*/}" train/set-aside{,-large}.txt || echo "$path"
    done
)
torchrun --standalone --nproc-per-node 2 -m vqtorch train cpvq "${images[@]}" \
    --output runs/cpvq/cpvq-2.safetensors --logdir runs/cpvq --resume --seed 0 \
    --classes 208 --tiles 110 --sample 2000 --rounds 4 --steps 3 \
    --filter-rounds 6 --filter-steps 1400 \
    --credit "CID22 training set, Cloudinary, CC BY-SA 4.0; CLIC 2025 validation set, Unsplash licence"
