#!/usr/bin/env bash
# The recipe of checkpoints/cpvq-1.safetensors. Stopped, it goes on where it was when run again.
# It takes about an hour on two cores.
set -euo pipefail
cd "$(dirname "$0")/.."

mapfile -t images < <(
    for path in "${VQTORCH_DATA:-../shared/data}"/train/*; do
        grep -qxF "${path##*/}" train/set-aside.txt || echo "$path"
    done
)
torchrun --standalone --nproc-per-node 2 -m vqtorch train cpvq "${images[@]}" \
    --output runs/cpvq/cpvq-1.safetensors --logdir runs/cpvq --resume --seed 0 \
    --classes 128 --tiles 160 --sample 2500 --rounds 4 --steps 3 \
    --filter-rounds 2 --filter-steps 5000 \
    --credit "CID22 training set, Cloudinary, CC BY-SA 4.0"
