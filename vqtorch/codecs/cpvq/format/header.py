"""The fields at the start of a payload, before the range-coded stream."""

import struct
from typing import NamedTuple

from vqtorch.codecs import Payload
from vqtorch.codecs.cpvq.format.colour import ColourTransform
from vqtorch.codecs.cpvq.format.quantization import KNOTS, Scaling
from vqtorch.errors import FormatError


class Header(NamedTuple):
    step: int  # of the quantizer
    strengths: list[int]  # of the post-filter, in each plane
    colour: ColourTransform
    scaling: Scaling  # from version 2 on

    def payload(self, stream: bytes) -> Payload:
        """In the lowest version that can hold it."""
        planes = len(self.strengths)
        version = 1 if self.scaling == Scaling.flat(planes) else 2
        fields = [self.step, *self.strengths, *self.colour.means, *self.colour.matrix]
        if version >= 2:
            fields += [self.scaling.spacing, *(knot for row in self.scaling.knots for knot in row)]
        return Payload(_layout(planes, version).pack(*fields) + stream, version)

    @classmethod
    def unpack(cls, payload: Payload, planes: int) -> tuple["Header", bytes]:
        """Also gives the stream."""
        layout = _layout(planes, payload.version)
        if len(payload.data) < layout.size or layout.unpack_from(payload.data)[0] == 0:
            raise FormatError("damaged: the payload's header is not valid")
        fields = iter(layout.unpack_from(payload.data))

        def take(count: int) -> list[int]:
            return [next(fields) for _ in range(count)]

        step = next(fields)
        strengths = take(planes)
        colour = ColourTransform(means=take(planes), matrix=take(planes**2))
        scaling = Scaling.flat(planes)
        if payload.version >= 2:
            scaling = Scaling(next(fields), tuple(tuple(take(KNOTS)) for _ in range(planes)))
        return cls(step, strengths, colour, scaling), payload.data[layout.size :]


def _layout(planes: int, version: int) -> struct.Struct:
    scaling = f"B{planes * KNOTS}b" if version >= 2 else ""
    return struct.Struct(f"<H{planes}B{planes}B{planes**2}h{scaling}")
