"""Codebook design, on tensors of any device."""
