"""Search whole pictures: the preselection, and then their CTUs in wavefronts, on all threads.

The search uses the context networks as they were trained, without the biases that a file adapts. So
the CTUs of one wave can be searched in any order, and the result does not depend on the threads.
"""

import threading
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from itertools import product

import numpy as np
import torch

from vqtorch.codecs.cpvq.encoder import partition
from vqtorch.codecs.cpvq.encoder.cost_model import CostModel
from vqtorch.codecs.cpvq.encoder.mode_decision import CostTables, Workspace
from vqtorch.codecs.cpvq.encoder.preselection import Preselection
from vqtorch.codecs.cpvq.encoder.settings import Effort
from vqtorch.codecs.cpvq.encoder.steps import for_mode_decision
from vqtorch.codecs.cpvq.encoder.tunes import Source
from vqtorch.codecs.cpvq.format.geometry import CTU
from vqtorch.codecs.cpvq.format.model import Model
from vqtorch.codecs.cpvq.format.picture import CodedPicture
from vqtorch.codecs.cpvq.format.quantization import Quantization
from vqtorch.kernels.threads import run_parts

PARTS_FOR_A_THREAD = 2  # of each wave, since CTUs take unlike times


def search(
    sources: Sequence[Source], step: int, model: Model, effort: Effort
) -> list[CodedPicture]:
    """Choose all that the files are to say of some images, which have one size and one tune."""
    pictures = [_blank(source, step) for source in sources]
    stacked = sources[0].planes if len(sources) == 1 else torch.cat([s.planes for s in sources], 1)
    preselection = Preselection(
        stacked, pictures, model, _cost_models(model, effort.stride), effort
    )
    by_plane = [preselection.plans(plane) for plane in range(len(stacked))]
    costs = _cost_tables(model, [picture.quantization for picture in pictures])
    samples = np.split(stacked.cpu().numpy(), len(sources), 1)

    def new_search(n: int) -> partition.Search:
        own = np.ascontiguousarray(samples[n])
        workspace = Workspace.new(model.tables, pictures[n], own, *costs, effort)
        plans = tuple(plan for of_plane in by_plane for plan in of_plane[n])
        return partition.Search.new(workspace, plans)

    waves = _waves(pictures[0])
    if len(pictures) >= PARTS_FOR_A_THREAD * torch.get_num_threads():  # each thread takes pictures
        ctus = np.concatenate(waves)
        count = len(pictures)
        run_parts(count, count, lambda n, _: partition.search_ctus(new_search(n), ctus))
    else:
        for n in range(len(pictures)):
            _search_in_waves(partial(new_search, n), waves)
    return pictures


def _blank(source: Source, step: int) -> CodedPicture:
    picture = CodedPicture.blank(step, len(source.planes), *source.size, source.scaling)
    if source.step_map is not None:
        picture.quantization.step_map[:] = source.step_map
        picture.quantization.update_grades()
    return picture


def _search_in_waves(new_search: Callable[[], partition.Search], waves: list[np.ndarray]) -> None:
    """One picture, with each wave shared among the threads."""
    searches: dict[int, partition.Search] = {}  # by thread

    def work(wave: np.ndarray, parts: int, part: int, _: slice) -> None:
        if (thread := threading.get_ident()) not in searches:
            searches[thread] = new_search()
        partition.search_ctus(searches[thread], wave[part::parts].copy())

    for wave in waves:
        parts = min(len(wave), PARTS_FOR_A_THREAD * torch.get_num_threads())
        run_parts(parts, parts, partial(work, wave, parts))


def _waves(picture: CodedPicture) -> list[np.ndarray]:
    """Sets of CTUs, as planes and numbers [N, 2], that need only those of the earlier sets.

    A CTU needs the one at its left, the one above and to the right, and its own in earlier planes.
    """
    planes, height, width = picture.samples.shape
    plane, row, column = np.indices((planes, height // CTU, width // CTU), np.int64).reshape(3, -1)
    ctus = np.stack([plane, row * (width // CTU) + column], 1)
    turns = plane + 2 * row + column
    return [ctus[turns == turn] for turn in np.unique(turns)]


@lru_cache(maxsize=4)
def _cost_models(model: Model, stride: int) -> list[CostModel]:
    """One for each size, over every `stride`-th class. Classes near in number start out alike."""
    return [CostModel(classes.take(slice(None, None, stride))) for classes in model.classes]


def _cost_tables(
    model: Model, quantizations: Sequence[Quantization]
) -> tuple[tuple[CostTables, ...], np.ndarray]:
    """For a `Workspace`: four sizes' tables for each set of steps in use, and where each starts."""
    tables: list[CostTables] = []
    starts: dict[bytes, int] = {}
    steps = quantizations[0].steps
    grades = np.unique([quantization.grades for quantization in quantizations])
    places = np.zeros(steps.shape[:2], np.int64)
    for plane, grade in product(range(len(places)), grades):
        by_band = steps[plane, grade]
        if by_band.tobytes() not in starts:
            starts[by_band.tobytes()] = len(tables)
            for classes, cost_model in zip(
                model.tables.classes, _cost_models(model, 1), strict=True
            ):
                tables.append(for_mode_decision(by_band, classes, cost_model))
        places[plane, grade] = starts[by_band.tobytes()]
    return tuple(tables), places
