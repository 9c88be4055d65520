"""What `train sofm` can be told."""

from dataclasses import dataclass

from vqtorch import checks
from vqtorch.errors import Error


@dataclass(frozen=True)
class Settings:
    classes: int = 64
    subvectors: int = 7
    codebook_bits: int = 9  # the most for one codebook
    design_bpp: float = 1.05  # what BFOS shares out, counted at fixed length (Eq. 6)
    codebooks: str = "sofm"  # or "lbg"
    sample: int = 400_000  # blocks that the paper's design sees
    passes: int = 8  # over all the images, fitting the codebooks to the entropy coder
    views: int = 1  # of each image in a pass, each with its own flip, shift and step size

    def __post_init__(self) -> None:
        checks.bounds(
            self,
            classes=(1, 1024),
            subvectors=(2, 21),
            codebook_bits=(1, 12),
            design_bpp=(0.1, 16.0),
            sample=(1, 1 << 28),
            passes=(0, 10_000),
            views=(1, 1024),
        )
        checks.one_of(self.codebooks, "design of codebooks", ("sofm", "lbg"))
        if self.classes << self.codebook_bits > 1 << 20:
            raise Error("the model would be too large: use fewer classes or codebook bits")
