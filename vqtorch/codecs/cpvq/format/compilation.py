"""The compiled loops that a decoder calls, with those that take longest to compile first."""

from vqtorch.codecs.cpvq.format import reconstruction, syntax
from vqtorch.codecs.cpvq.format.post_filter import convolution, loops
from vqtorch.jit import Loop

_FILTERING = [
    convolution.convolve,
    loops.fill_inputs,
    convolution.mix,
    convolution.gate,
    loops.to_pixels,
    loops.to_planes,
]


def for_filtering(on_cpu: bool) -> list[Loop]:
    """Any other device filters in torch."""
    return _FILTERING if on_cpu else []


def for_decoding(on_cpu: bool = True) -> list[Loop]:
    return [syntax.code_ctus, reconstruction.reconstruct_ctus, *for_filtering(on_cpu)]
