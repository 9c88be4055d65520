#!/usr/bin/env bash
# The recipe of checkpoints/deblock-2.safetensors. Stopped, it goes on where it was when run again.
# It takes a little over two hours on two cores.
set -euo pipefail
cd "$(dirname "$0")/.."

mapfile -t images < <(
    for path in "${VQTORCH_DATA:-../shared/data}"/{train,train-large}/*; do
        grep -qxF "${path##*/}" train/set-aside{,-large}.txt || echo "$path"
    done
)
# glibc then keeps freed tensors' memory for the next step, which saves a tenth of the time.
export MALLOC_MMAP_THRESHOLD_=1000000000 MALLOC_TRIM_THRESHOLD_=4000000000
torchrun --standalone --nproc-per-node 2 -m vqtorch train deblock "${images[@]}" \
    --output runs/deblock/deblock-2.safetensors --logdir runs/deblock --resume --seed 0 \
    --init deblock-1 --rounds 22 --chroma-rounds 24 --steps 250 --batch 12 \
    --credit "CID22 training set, Cloudinary, CC BY-SA 4.0; CLIC 2025 validation set, Unsplash licence"
