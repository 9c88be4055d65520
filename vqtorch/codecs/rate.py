"""Rate control: find the quality that meets a size or a PSNR, by coding for real."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from numbers import Real
from typing import NamedTuple, Protocol, TypeVar

from vqtorch.codecs import DEFAULT_QUALITY
from vqtorch.errors import Error, notify

TRIALS = 16
SIZE_TOLERANCE = 0.005  # the share of the budget that may stay unused
PSNR_TOLERANCE = 0.04  # dB


class Trial(NamedTuple):
    data: bytes  # the whole file
    psnr: float

    @property
    def size(self) -> int:
        return len(self.data)


class Measured(Protocol):
    @property
    def size(self) -> int: ...
    @property
    def psnr(self) -> float: ...


Outcome = TypeVar("Outcome", bound=Measured)


@dataclass(frozen=True)
class Target:
    bpp: float | None = None
    psnr: float | None = None
    size: int | None = None
    quality: float | None = None

    def __post_init__(self) -> None:
        given = {f.name: v for f in fields(self) if (v := getattr(self, f.name)) is not None}
        if len(given) > 1:
            raise Error(f"ask for one of bpp, psnr, size and quality, not {' and '.join(given)}")
        for name, value in given.items():
            if not isinstance(value, Real) or not math.isfinite(value):
                raise Error(f"{name} must be a finite number, not {value!r}")
            if name != "quality" and value <= 0:
                raise Error(f"{name} must be above 0, not {value}")

    def meet(self, attempt: Callable[[float], Outcome], pixels: int) -> Outcome:
        """The file that comes closest, from below a size and from above a PSNR."""
        if self.psnr is not None:
            return _meet_psnr(attempt, self.psnr)
        if self.bpp is not None:
            budget = math.floor(self.bpp * pixels / 8)
            asked = f"{self.bpp:g} bpp"
            return _meet_size(attempt, budget, lambda size: f"{size * 8 / pixels:.4g} bpp", asked)
        if self.size is not None:
            return _meet_size(attempt, int(self.size), "{} bytes".format, f"{self.size} bytes")
        return attempt(self.fixed_quality())

    @property
    def needs_search(self) -> bool:
        return (self.bpp, self.psnr, self.size) != (None, None, None)

    def fixed_quality(self) -> float:
        asked = DEFAULT_QUALITY if self.quality is None else self.quality
        quality = min(max(asked, 0), 100)
        if quality != asked:
            notify(f"quality {asked:g} is out of reach; the nearest is {quality:g}")
        return quality


def _meet_size(
    attempt: Callable[[float], Outcome], budget: int, show: Callable[[int], str], asked: str
) -> Outcome:
    def room(trial: Outcome) -> float:
        return math.log(max(budget, 1) / trial.size)

    best = _search(attempt, room, -0.06, SIZE_TOLERANCE)
    if not 0.97 * budget - 4 <= best.size <= budget:
        notify(f"{asked} is out of reach; the nearest is {show(best.size)}")
    return best


def _meet_psnr(attempt: Callable[[float], Outcome], psnr: float) -> Outcome:
    best = _search(attempt, lambda trial: min(trial.psnr - psnr, 100), 0.35, PSNR_TOLERANCE)
    if not psnr <= best.psnr <= psnr + 1 and best.psnr != math.inf:
        notify(f"{psnr:g} dB is out of reach; the nearest is {best.psnr:.2f} dB")
    return best


def _search(
    attempt: Callable[[float], Outcome],
    room: Callable[[Outcome], float],
    slope: float,
    tolerance: float,
) -> Outcome:
    """The trial with the least `room` that is not negative; failing that, with the most.

    `room` changes by roughly `slope` for each point of quality. Secant steps are kept inside the
    bracket found so far, since a codec is monotonic only on the whole.
    """
    low, high = -math.inf, math.inf
    quality, last, best = DEFAULT_QUALITY - 10, None, None
    for _ in range(TRIALS):
        trial = attempt(quality)
        gap = room(trial)
        rank = (gap < 0, abs(gap), -trial.psnr, trial.size)
        if best is None or rank < best[0]:
            best = rank, trial
        if 0 <= gap <= tolerance:
            break

        gap -= tolerance / 2
        low, high = (low, quality) if gap * slope > 0 else (quality, high)
        if last is not None:
            measured = (gap - last[1]) / (quality - last[0])
            slope = measured if measured / slope > 0.1 else slope / 4
        last = quality, gap
        quality = min(max(quality - gap / slope, 0), 100)
        if not low < quality < high:
            quality = (low + high) / 2
        if not math.isfinite(quality) or high - low < 1e-3:
            break
    assert best is not None
    return best[1]
