"""Colour quantization (docs/palette.md)."""

METHODS = ("refined", "tree", "masked")
