"""The options of `vqtorch train deblock`."""

from dataclasses import dataclass
from typing import Annotated

from vqtorch import checks

MOST_DEPTH = 32
ROUNDS_FOR_ONE_OF_CHROMA = 5


@dataclass(frozen=True)
class Settings:
    width: Annotated[int, "How many channels the luma's network has at half resolution."] = 48
    depth: Annotated[int, "How many residual blocks a network has at quarter resolution."] = 2
    rounds: Annotated[int, "How many times to draw new patches of luma from the images."] = 20
    steps: Annotated[int, "How many updates a network gets in each round."] = 500
    batch: Annotated[int, "How many patches an update sees, over all processes."] = 8
    chroma_rounds: Annotated[
        int | None,
        "How many rounds the chroma's network then gets. With none, the luma's restores the chroma "
        f"too. [default: one for every {ROUNDS_FOR_ONE_OF_CHROMA} of the luma's]",
    ] = None

    def __post_init__(self) -> None:
        checks.bounds(
            self,
            width=(1, 512),
            depth=(0, MOST_DEPTH),
            rounds=(1, 10**5),
            steps=(1, 10**5),
            batch=(1, 4096),
        )
        if self.chroma_rounds is None:
            object.__setattr__(self, "chroma_rounds", self.rounds // ROUNDS_FOR_ONE_OF_CHROMA)
        checks.bounds(self, chroma_rounds=(0, 10**5))
