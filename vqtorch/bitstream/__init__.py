"""The `.vq` container, and the entropy coding of what it holds."""
