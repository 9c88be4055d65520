"""Colour quantization (docs/palette.md)."""

METHODS = ("refined", "tree", "masked")
MOST_COLORS = 256
