"""Choose a picture's screen layer: which cells are palette indices, which are copies, and of what.

- `detection.py` tells quickly whether a picture has any such cells.
- `copies.py` finds the cells that repeat an earlier part of it.
- `palettes.py` designs its palette at any size.
- `choice.py` weighs those against the layer below, with and without loss.
"""
