"""`train_codec`: images in, a checkpoint out."""

from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any

import torch
from torch import Tensor
from torch.distributed import ProcessGroup

from vqtorch import checks, codecs
from vqtorch.boundary import public
from vqtorch.errors import Error
from vqtorch.io import checkpoints, files
from vqtorch.io.datasets import ImageStream, Source
from vqtorch.io.files import PathLike
from vqtorch.io.samples import Range, Reading
from vqtorch.kernels import devices
from vqtorch.limits import MAX_PIXELS
from vqtorch.training import Callback, Run, Team


@public
@torch.inference_mode(False)  # which also turns gradients on
def train_codec(
    images: Source | None,
    output: PathLike,
    codec: str = codecs.DEFAULT,
    *,
    seed: int = 0,
    credit: str | None = None,
    device: torch.device | str = "cpu",
    workers: int | None = None,
    max_pixels: int = MAX_PIXELS,
    range: Range = None,
    callback: Callback | None = None,
    resume: Mapping[str, Tensor] | None = None,
    group: ProcessGroup | None = None,
    **settings: Any,
) -> None:
    """Train a codec and write its checkpoint to `output`, ready for `encode(model=output)`.

    `images` are files, folders, globs or tar shards, or an indexed data set such as torchvision's;
    None for `eapc`'s design from its statistical model. A file at `output` is replaced.

    `settings` are the codec's own options of `vqtorch train <codec>`, and `credit` names the
    images' source in the metadata. `range` is as in `read_image`. `callback`, `resume` and `group`
    are as in `LBG.fit`, except that every process passes all the images and takes its own share.
    """
    implementation = codecs.named(codec)
    known = [field.name for field in fields(implementation.Settings)]
    for name in settings.keys() - known:
        raise Error(f"{codec} has no setting {name!r}; it has {', '.join(known)}")
    chosen = implementation.Settings(**settings)
    if not isinstance(credit, str | None):
        raise Error(f"credit must be text, not {type(credit).__name__}")
    output = checks.path(output, "output")

    run = Run(seed, callback, resume, Team(group))
    if run.team.rank == 0:
        files.check_free(output, force=True)
    run.identify("settings", chosen)
    run.to(devices.checked(device))
    stream = None
    if images is not None:
        stream = ImageStream(images, run.device, workers, run.team, Reading(max_pixels, range))
    tensors = implementation.train(stream, chosen, run)
    data: dict[str, Any] = {"images": 0} if stream is None else stream.census(run)
    data |= {"credit": credit} if credit else {}
    checkpoint = checkpoints.Checkpoint(codec, tensors, {**asdict(chosen), "seed": run.seed}, data)
    if run.team.rank == 0:
        checkpoints.save(checkpoint, output)
