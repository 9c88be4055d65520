"""The rate-distortion mode decision for one block: its chroma-from-luma α, class and levels.

A full decision for every class would take too long, so it narrows the field in steps:

1. α is chosen by the rough cost of `cost_model.py`, in the shortlist's first class.
2. The candidates are the preselection's shortlist, and the classes that the context suggests. Each
   gets the rough cost, now against reconstructed references.
3. The best few, the finalists, go through the trellis, whose cost decides. Its rates are those of
   the context networks before adaptation.

Samples and coefficients are floats here, in the block's step. A residual is in its own steps.
"""

from typing import Annotated, NamedTuple

import numpy as np

from vqtorch.codecs.cpvq.encoder import trellis
from vqtorch.codecs.cpvq.encoder.settings import NOISE, Effort
from vqtorch.codecs.cpvq.encoder.trellis import Trellis
from vqtorch.codecs.cpvq.format import context_model, intra, probabilities
from vqtorch.codecs.cpvq.format.constants import ALPHA_BITS, MAX_REFERENCE_LINES
from vqtorch.codecs.cpvq.format.context_model import Contexts
from vqtorch.codecs.cpvq.format.geometry import Block, area_of, reference_count, size_index
from vqtorch.codecs.cpvq.format.intra import add_scaled
from vqtorch.codecs.cpvq.format.picture import ALPHA, CLASS, CodedPicture, unit_at
from vqtorch.codecs.cpvq.format.quantization import grade_of
from vqtorch.codecs.cpvq.format.tables import Tables, classes_for
from vqtorch.jit import Array, Bundle, compiled, int64
from vqtorch.jit.simd import LANES, fma, load, splat, store

SUGGESTIONS = 3  # the most probable class, the left neighbour's and the upper neighbour's
ALPHA_CANDIDATES = 4
# A candidate is no finalist if it is this far behind at 4×4, twice as far at 8×8, and so on to five
# times at 64×64.
HOPELESS_BITS = 14.0
ABSENT = -1  # for the field of a neighbour that the block does not have


class Mode(NamedTuple):
    cost: float  # of all but the split flag
    class_index: int
    alpha_index: int


class CostTables(Bundle):
    """A `CostModel` at one block's steps, and the forward DCT, for the K classes of n×n blocks."""

    to_steps: float  # from samples to the block's step
    klt_gains: Annotated[Array, "float32 [K, M]"]  # from that to each coefficient's own
    rest_gains: Annotated[Array, "float32 [n²]"]
    to_klt_residual: Annotated[Array, "float32 [K, M/16, M + B, 16]"]
    klt_weights: Annotated[Array, "float32 [K, M]"]
    rest_weights: Annotated[Array, "float32 [K, n²]"]
    constants: Annotated[Array, "float32 [K]"]
    cosines: Annotated[Array, "float32 [n, n]"]
    transposed_cosines: Annotated[Array, "float32 [n, n]"]


class Workspace(Bundle):
    """What one thread needs to decide modes. Blocks of n×n use the start of each working array."""

    contexts: Contexts
    trellis: Trellis
    costs: tuple[CostTables, ...]
    cost_places: Annotated[Array, "int64 [P, GRADES]"]  # where the `costs` of each size start
    source: Annotated[Array, "int16 [P, H, W]"]
    finalists: int

    spectrum: Annotated[Array, "float32 [n²]"]  # the DCT of the source block
    luma_spectrum: Annotated[Array, "float32 [n²]"]  # and of the reconstructed plane 0 there
    target: Annotated[Array, "float32 [n²]"]  # the spectrum, less what α and the mean predict
    soft_magnitudes: Annotated[Array, "float32 [n²]"]  # √(target² + NOISE)
    references: Annotated[Array, "float64 [B]"]  # as samples
    klt_input: Annotated[Array, "float32 [M + B]"]  # the target's first M, then the references
    residual: Annotated[Array, "float32 [n²]"]  # a finalist's, in scan order
    row: Annotated[Array, "float32 [n]"]  # of a DCT

    candidates: Annotated[Array, "int64 [candidates]"]  # indices of α, and after that of classes
    rough_costs: Annotated[Array, "float64 [candidates]"]
    klt_residuals: Annotated[Array, "float32 [candidates, M]"]

    @classmethod
    def new(
        cls,
        tables: Tables,
        picture: CodedPicture,
        source: np.ndarray,
        costs: tuple[CostTables, ...],
        cost_places: np.ndarray,
        effort: Effort,
        lagrangian: float,
    ) -> "Workspace":
        contexts = Contexts.new(tables, picture)
        references = reference_count(picture.ctu, MAX_REFERENCE_LINES)
        area = picture.ctu**2
        klt_size = tables.largest_klt
        candidates = max(effort.shortlist + SUGGESTIONS, ALPHA_CANDIDATES)
        return cls(
            contexts=contexts,
            trellis=Trellis.new(contexts, effort.beam, lagrangian),
            costs=costs,
            source=source,
            cost_places=cost_places,
            finalists=effort.finalists,
            spectrum=np.zeros(area, np.float32),
            luma_spectrum=np.zeros(area, np.float32),
            target=np.zeros(area, np.float32),
            soft_magnitudes=np.zeros(area, np.float32),
            references=np.zeros(references),
            klt_input=np.zeros(klt_size + references, np.float32),
            residual=np.zeros(area, np.float32),
            row=np.zeros(picture.ctu, np.float32),
            candidates=np.zeros(candidates, np.int64),
            rough_costs=np.zeros(candidates),
            klt_residuals=np.zeros((candidates, klt_size), np.float32),
        )


@compiled(allocates=False)
def decide(work: Workspace, block: Block, shortlist: Array, levels: Array) -> Mode:
    """The cheapest mode found for a block, whose levels are left in `levels`.

    The contexts must have entered the block. The picture is not changed.
    """
    _forward_dct(work, block, work.source[block.plane], work.spectrum)
    alpha_index = 0
    alpha_bits = 0.0
    if block.plane > 0:
        _forward_dct(work, block, work.contexts.picture.samples[0], work.luma_spectrum)
        alpha_index, alpha_bits = _choose_alpha(work, block, int64(shortlist[0]))
    _set_target(work, block, alpha_index)

    # This replaces the softmax of α, and must last until the finalists are done.
    classes = classes_for(work.contexts.tables, block)
    total_weight = probabilities.softmax(work.contexts, classes.first, len(classes.orders))
    count = _list_candidates(work, block, shortlist)
    for n in range(count):
        cost = _rough_cost(work, block, work.candidates[n], work.klt_residuals[n])
        work.rough_costs[n] = cost + _symbol_bits(work, work.candidates[n], total_weight)
    cost, class_index = _quantize_finalists(work, block, count, total_weight, levels)
    return Mode(alpha_bits + cost, class_index, alpha_index)


@compiled(inline=True)
def _costs_for(work: Workspace, block: Block) -> CostTables:
    grade = grade_of(work.contexts.picture.quantization, block)
    return work.costs[work.cost_places[block.plane, grade] + size_index(block)]


@compiled(allocates=False)
def _forward_dct(work: Workspace, block: Block, plane: Array, out: Array) -> None:
    costs = _costs_for(work, block)
    side = 1 << block.log2_size
    row = work.row[:side]
    for frequency in range(side * side):
        out[frequency] = 0
    for dy in range(side):
        samples = plane[block.y + dy, block.x :]
        for v in range(side):
            row[v] = 0
        for dx in range(side):
            add_scaled(row, np.float32(costs.to_steps * samples[dx]), costs.transposed_cosines[dx])
        for u in range(side):
            add_scaled(out[u * side : (u + 1) * side], costs.cosines[u, dy], row)


@compiled(allocates=False)
def _choose_alpha(work: Workspace, block: Block, class_index: int) -> tuple[int, float]:
    """The best of no α, the least-squares fit and the two neighbours': its index, and its bits."""
    tables = work.contexts.tables
    first = context_model.first_alpha_output(tables)
    total_weight = probabilities.softmax(work.contexts, first, len(tables.alphas))
    left, above = _of_neighbours(work, block, ALPHA)
    count = 0
    for alpha_index in (int64(0), _fitted_alpha(work, block), max(left, 0), max(above, 0)):
        count = _add_candidate(work, count, alpha_index)

    least_cost = np.inf
    best = 0
    for n in range(count):
        alpha_index = work.candidates[n]
        _set_target(work, block, alpha_index)
        cost = _rough_cost(work, block, class_index, work.klt_residuals[0])
        total = _symbol_bits(work, alpha_index, total_weight) + cost
        if total < least_cost:
            least_cost = total
            best = alpha_index
    return best, _symbol_bits(work, best, total_weight)


@compiled(inline=True)
def _fitted_alpha(work: Workspace, block: Block) -> int:
    """The index of the α that is nearest to the least-squares fit of the AC coefficients."""
    correlation = 0.0
    energy = 1.0  # so that a flat luma gives no α
    for frequency in range(1, area_of(block)):
        luma = work.luma_spectrum[frequency]
        correlation += work.spectrum[frequency] * luma
        energy += luma * luma
    fit = correlation / energy * (1 << ALPHA_BITS)

    alphas = work.contexts.tables.alphas
    nearest = 0
    for alpha_index in range(len(alphas)):
        if abs(alphas[alpha_index] - fit) < abs(alphas[nearest] - fit):
            nearest = alpha_index
    return nearest


@compiled(allocates=False)
def _set_target(work: Workspace, block: Block, alpha_index: int) -> None:
    """Fill all that depends on α and not on the class: the target and the references."""
    classes = classes_for(work.contexts.tables, block)
    _, reference_total, klt_size = classes.predictors.shape
    alpha = work.contexts.tables.alphas[alpha_index]
    side = 1 << block.log2_size
    picture = work.contexts.picture
    costs = _costs_for(work, block)

    mean = intra.gather_references(picture, block, classes.lines, alpha, work.references)
    references = work.klt_input[klt_size:]
    for n in range(reference_total):
        references[n] = costs.to_steps * work.references[n]

    target = work.target
    luma_share = np.float32(alpha / (1 << ALPHA_BITS))  # 0 in plane 0, which has none
    for frequency in range(side * side):
        target[frequency] = work.spectrum[frequency] - luma_share * work.luma_spectrum[frequency]
    target[0] -= costs.to_steps * mean * side
    if klt_size < side * side:
        for frequency in range(side * side):
            value = target[frequency] * costs.rest_gains[frequency]
            work.soft_magnitudes[frequency] = np.sqrt(value * value + np.float32(NOISE))


@compiled(inline=True)
def _list_candidates(work: Workspace, block: Block, shortlist: Array) -> int:
    """Fill `candidates` with class indices, after the classes' softmax. Returns how many."""
    classes = classes_for(work.contexts.tables, block)
    count = 0
    for class_index in shortlist:
        count = _add_candidate(work, count, int64(class_index))

    symbol_weights = work.contexts.symbol_weights
    most_probable = 0
    for class_index in range(len(classes.orders)):
        if symbol_weights[class_index] > symbol_weights[most_probable]:
            most_probable = class_index
    left, above = _of_neighbours(work, block, CLASS)
    for suggested in (most_probable, left - classes.first, above - classes.first):
        if 0 <= suggested < len(classes.orders):  # a neighbour of another size suggests nothing
            count = _add_candidate(work, count, suggested)
    return count


@compiled(inline=True)
def _of_neighbours(work: Workspace, block: Block, field: int) -> tuple[int, int]:
    """A field of the units at the left of the block's first, and above it."""
    picture = work.contexts.picture
    left = above = ABSENT
    if block.x > 0:
        left = int64(unit_at(picture, block.plane, block.y, block.x - 1)[field])
    if block.y > 0:
        above = int64(unit_at(picture, block.plane, block.y - 1, block.x)[field])
    return left, above


@compiled(allocates=False)
def _add_candidate(work: Workspace, count: int, candidate: int) -> int:
    """Unless it is among the first `count`. Returns the new count."""
    for n in range(count):
        if work.candidates[n] == candidate:
            return count
    work.candidates[count] = candidate
    return count + 1


@compiled(inline=True)
def _symbol_bits(work: Workspace, symbol: int, total_weight: int) -> float:
    """Under the last softmax."""
    return np.log2(total_weight / work.contexts.symbol_weights[symbol])


@compiled(allocates=False, reorder_sums=True)
def _rough_cost(work: Workspace, block: Block, class_index: int, klt_residual: Array) -> float:
    """The cost model's estimate for one class. On the way it fills `klt_residual`."""
    costs = _costs_for(work, block)
    order = classes_for(work.contexts.tables, block).orders[class_index]
    klt_weights = costs.klt_weights[class_index]
    rest_weights = costs.rest_weights[class_index]
    for position in range(len(klt_weights)):
        work.klt_input[position] = work.target[order[position]]

    to_klt_residual = costs.to_klt_residual[class_index]
    for part in range(len(to_klt_residual)):
        matrix = to_klt_residual[part]
        sums = splat(0)
        for n in range(len(matrix)):
            sums = fma(splat(work.klt_input[n]), load(matrix, n * LANES), sums)
        store(klt_residual, part * LANES, sums * load(costs.klt_gains[class_index], part * LANES))

    cost = costs.constants[class_index]
    for position in range(len(klt_weights)):
        value = klt_residual[position]
        cost += klt_weights[position] * np.sqrt(value * value + np.float32(NOISE))
    if len(klt_weights) < len(rest_weights):
        for frequency in range(len(rest_weights)):
            cost += rest_weights[frequency] * work.soft_magnitudes[frequency]
    return cost


@compiled(inline=True)
def _quantize_finalists(
    work: Workspace, block: Block, count: int, total_weight: int, levels: Array
) -> tuple[float, int]:
    """Run the trellis on the candidates, the best first: the least cost, and its class."""
    least_cost = np.inf
    best = 0
    cutoff = np.inf
    for _ in range(work.finalists):
        n = _cheapest_candidate(work, count)
        if work.rough_costs[n] > cutoff:
            break
        cutoff = min(cutoff, work.rough_costs[n] + HOPELESS_BITS * (1 + size_index(block)))
        work.rough_costs[n] = np.inf  # it has had its turn

        class_index = work.candidates[n]
        residual = _residual_in_scan_order(work, block, n)
        class_bits = _symbol_bits(work, class_index, total_weight)
        budget = least_cost - class_bits
        cost = trellis.quantize(work.trellis, block, class_index, residual, budget, levels)
        if cost < budget:
            least_cost = cost + class_bits
            best = class_index
    return least_cost, best


@compiled(inline=True)
def _cheapest_candidate(work: Workspace, count: int) -> int:
    cheapest = 0
    for n in range(count):
        if work.rough_costs[n] < work.rough_costs[cheapest]:
            cheapest = n
    return cheapest


@compiled(inline=True)
def _residual_in_scan_order(work: Workspace, block: Block, candidate: int) -> Array:
    classes = classes_for(work.contexts.tables, block)
    order = classes.orders[work.candidates[candidate]]
    klt_size = classes.transforms.shape[1]
    gains = _costs_for(work, block).rest_gains
    residual = work.residual[: len(order)]
    for position in range(len(order)):
        if position < klt_size:
            residual[position] = work.klt_residuals[candidate, position]
        else:
            residual[position] = work.target[order[position]] * gains[order[position]]
    return residual
