"""Train a small VQ-VAE on a folder: `python examples/vq_vae.py photos/ --logdir runs/vae`.

It codes each 4×4 pixels with one of 512 codewords, which is 0.56 bits a pixel.
"""

import argparse

import torch
from torch import Tensor, nn
from torch.nn import functional

import vqtorch

SIDE = 32  # of a training patch
LATENT, CODEWORDS, WIDTH = 16, 512, 48
BATCH, LEARNING_RATE = 32, 2e-3
MOST_PATCHES = 100_000


class Autoencoder(nn.Module):
    def __init__(self, quantizer: nn.Module) -> None:
        super().__init__()
        self.encoder = nn.Sequential(
            nn.Conv2d(3, WIDTH, 4, stride=4),
            nn.GELU(),
            nn.Conv2d(WIDTH, WIDTH, 3, padding=1),
            nn.GELU(),
            nn.Conv2d(WIDTH, LATENT, 1),
        )
        self.quantizer = quantizer
        self.decoder = nn.Sequential(
            nn.Conv2d(LATENT, WIDTH, 3, padding=1),
            nn.GELU(),
            nn.Conv2d(WIDTH, WIDTH, 3, padding=1),
            nn.GELU(),
            nn.Conv2d(WIDTH, 3 * 4 * 4, 1),
            nn.PixelShuffle(4),
        )

    def forward(self, images: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Images [B, 3, H, W] from 0 to 1 -> the same rebuilt, the indices, and a loss."""
        z = self.encoder(images - 0.5).movedim(1, -1)  # the layer wants the channels last
        quantized, index, loss = self.quantizer(z.flatten(1, 2))
        return self.decoder(quantized.view(z.shape).movedim(-1, 1)) + 0.5, index, loss


def read_patches(images: str | list) -> Tensor:
    """uint8 [N, 3, SIDE, SIDE]."""
    batches = []
    for batch in vqtorch.ImageBlocks(images, SIDE, rgb=True):
        batches.append(batch.byte().view(-1, 3, SIDE, SIDE))
        if sum(map(len, batches)) >= MOST_PATCHES:
            break
    return torch.cat(batches)


def train(model: Autoencoder, patches: Tensor, steps: int) -> None:
    optimizer = torch.optim.Adam(model.parameters(), LEARNING_RATE)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    model.train()
    for _ in range(steps):
        images = patches[torch.randint(len(patches), (BATCH,))] / 255
        rebuilt, _, commitment = model(images)
        optimizer.zero_grad()
        (functional.mse_loss(rebuilt, images) + commitment).backward()
        optimizer.step()
        schedule.step()


@torch.no_grad()
def evaluate(model: Autoencoder, patches: Tensor) -> tuple[float, float]:
    """The PSNR over all the patches, and the share of the codewords that they use."""
    model.eval()
    rebuilt, indices, _ = zip(*(model(part / 255) for part in patches.split(256)), strict=True)
    # Stacked into one tall picture, since flat patches would sway a mean of PSNRs.
    pictures = (x.transpose(0, 1).flatten(1, 2) for x in (patches / 255, torch.cat(rebuilt)))
    return float(vqtorch.metrics.psnr(*pictures)), len(torch.cat(indices).unique()) / CODEWORDS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", help="a folder, a glob or a tar shard")
    parser.add_argument("--steps", type=int, default=2000)
    parser.add_argument("--logdir", help="for TensorBoard")
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    given = parser.parse_args()

    torch.manual_seed(0)
    patches = read_patches(given.images).to(given.device)
    held_out = max(1, len(patches) // 10)
    board = vqtorch.TensorBoard(given.logdir) if given.logdir else None
    model = Autoencoder(vqtorch.VectorQuantize(LATENT, CODEWORDS, callback=board)).to(given.device)
    train(model, patches[held_out:], given.steps)
    psnr, usage = evaluate(model, patches[:held_out])
    print(f"{psnr:.2f} dB on patches that it has not seen, with {usage:.0%} of the codewords")


if __name__ == "__main__":
    main()
