"""Sums over the cells of a partition, on the CPU. Empty `weights` stand for ones."""

import numpy as np

from vqtorch.kernels.compiler import compiled


@compiled(reorder_sums=True)
def distances(x: np.ndarray, codebook: np.ndarray, index: np.ndarray) -> np.ndarray:
    distance = np.empty(len(x))
    for row in range(len(x)):
        cell, total = np.uintp(index[row]), 0.0
        for d in range(x.shape[1]):
            total += (x[row, d] - codebook[cell, d]) ** 2
        distance[row] = total
    return distance


@compiled()
def add(
    x: np.ndarray, index: np.ndarray, distance: np.ndarray, weights: np.ndarray, totals: np.ndarray
) -> None:
    dims = x.shape[1]
    for row in range(len(x)):
        cell = np.uintp(index[row])
        weight = weights[row] if len(weights) else 1.0
        for d in range(dims):
            totals[cell, d] += weight * x[row, d]
        totals[cell, dims] += weight
        totals[cell, dims + 1] += weight * distance[row]


@compiled(reorder_sums=True)
def project(
    x: np.ndarray, index: np.ndarray, centres: np.ndarray, axes: np.ndarray, along: np.ndarray
) -> None:
    for row in range(len(x)):
        cell, total = np.uintp(index[row]), np.float32(0)
        for d in range(x.shape[1]):
            total += (x[row, d] - centres[cell, d]) * axes[cell, d]
        along[row] = total


@compiled()
def scatter_times(
    x: np.ndarray,
    weights: np.ndarray,
    index: np.ndarray,
    centres: np.ndarray,
    axes: np.ndarray,
    totals: np.ndarray,
) -> None:
    along = np.empty(len(x), x.dtype)
    project(x, index, centres, axes, along)
    for row in range(len(x)):
        cell = np.uintp(index[row])
        scale = along[row] * (weights[row] if len(weights) else 1.0)
        for d in range(x.shape[1]):
            totals[cell, d] += scale * (x[row, d] - centres[cell, d])


@compiled()
def add_up(values: np.ndarray, index: np.ndarray, totals: np.ndarray) -> None:
    for row in range(len(values)):
        for d in range(values.shape[1]):
            totals[np.uintp(index[row]), d] += values[row, d]
