"""Quadrature points of a rank's cells, laid out in blocks for the compiled kernels."""

from functools import cached_property
from typing import Any

import basix
import numpy as np

from ecotone.habitat.mesh.nodes import CELLS, barycentric, element
from ecotone.habitat.sampling import Data, Sampler
from ecotone.kernels.native import constant

BLOCK: int = constant("assembly.c", "BLOCK")


class Quadrature:
    """Values at the points have the shape (blocks, points of a cell, BLOCK), flattened.

    The last block is filled with cells of no volume. Degree None puts the points at the vertices.
    `space` is the `Space` that makes it.
    """

    def __init__(self, space: Any, degree: int | None) -> None:
        dimension = space.dimension
        if degree is None or dimension == 0:
            reference, weights = np.eye(dimension + 1)[:, 1:], np.ones(dimension + 1)
        else:
            reference, weights = basix.make_quadrature(basix.CellType[CELLS[dimension]], degree)
        self.weights = weights / weights.sum()
        table = np.ones((1, 1, 1))
        if dimension:
            table = element(dimension, space.degree).tabulate(1, reference.copy())[..., 0]
        self.basis = np.ascontiguousarray(table[0])  # (points, nodes)
        self.derivatives = table[1:]  # (reference axes, points, nodes)
        self.cell_count = len(space.cells)
        self.blocks = -(-self.cell_count // BLOCK)
        self.shape = self.blocks, len(weights), BLOCK
        self._corner_weights = barycentric(reference)
        self._cells, self._volumes, self._regions = space.cells, space.volumes, space.regions
        self._points, self._size = space.places, space.size
        self._pattern, self._corners = space.pattern, space.corners

    def blocked(self, per_cell: np.ndarray, mode: Any = "edge") -> np.ndarray:
        """(cells, ...) as (blocks, ..., BLOCK)."""
        padding = [(0, self.blocks * BLOCK - len(per_cell))] + [(0, 0)] * (per_cell.ndim - 1)
        padded = np.pad(per_cell, padding, mode).reshape(self.blocks, BLOCK, *per_cell.shape[1:])
        return np.ascontiguousarray(np.moveaxis(padded, 1, -1))

    @cached_property
    def cells(self) -> np.ndarray:
        return self.blocked(self._cells)

    @cached_property
    def volumes(self) -> np.ndarray:
        return self.blocked(self._volumes, "constant")

    @cached_property
    def measure(self) -> np.ndarray:
        """The volume that each point stands for."""
        return np.asarray(self.weights[:, None] * self.volumes[:, None]).ravel()

    @cached_property
    def tables(self) -> dict[str, Any]:
        """What assembly needs. Each symmetric pair of nodes has one row of `products`."""
        rows, columns = np.triu_indices(self.basis.shape[1])
        weighted = np.ascontiguousarray(self.basis.T * self.weights)
        products = np.ascontiguousarray(weighted[rows] * self.basis.T[columns])
        pairs = np.zeros((len(weighted),) * 2, dtype=np.uint32)
        pairs[rows, columns] = pairs[columns, rows] = np.arange(len(rows))
        positions = self._pattern.find(self.cells[:, :, None], self.cells[:, None, :])
        positions = positions.reshape(self.blocks, pairs.size, BLOCK).view(np.uint32)
        # Up to which entry of the rank's own rows the blocks so far have reached.
        count = self._pattern.count
        own = np.where(positions < count, positions.view(np.int32) + 1, 0).max(
            axis=(1, 2), initial=0
        )
        reach = np.concatenate([[0], np.maximum.accumulate(own)[:-1], [count]])
        return {
            "blocks": self.blocks, "corners": len(weighted), "points": len(self.weights),
            "pair_count": len(rows), "size": self._size, "cells": self.cells.view(np.uint32),
            "positions": positions, "pairs": pairs, "reach": reach, "volumes": self.volumes,
            "basis": self.basis, "weighted": weighted, "products": products,
        }  # fmt: skip

    def sampler(self, data: Data) -> Sampler:
        def locate() -> np.ndarray:
            corners = self.blocked(self._corners)
            axes = np.zeros((self._points.shape[1], *self.shape))
            for axis, coordinate in zip(axes, self._points.T, strict=True):
                for weights, corner in zip(
                    self._corner_weights.T, corners.swapaxes(0, 1), strict=True
                ):
                    axis += weights[:, None] * coordinate[corner][:, None]
            return axes.reshape(len(axes), count).T

        count = int(np.prod(self.shape))
        return Sampler(data, locate, count, lambda node: self.membership(node.value))

    def membership(self, region: str) -> np.ndarray:
        return np.broadcast_to(
            self.blocked(1.0 * self._regions[region])[:, None], self.shape
        ).ravel()

    def by_cell(self, values: np.ndarray) -> np.ndarray:
        """(cells, points of a cell)."""
        return (
            values.reshape(self.shape).swapaxes(1, 2).reshape(-1, self.shape[1])[: self.cell_count]
        )

    def load(self, values: Any) -> np.ndarray:
        """The integral over this rank's cells of `values` times each node's basis function."""
        if np.ndim(values):
            parts = (self.basis.T * self.weights) @ values.reshape(self.shape)
            parts *= self.volumes[:, None]
            return np.bincount(self.cells.ravel(), parts.ravel(), self._size).astype(float)
        loads = np.zeros(self._size)
        for nodes, share in zip(self._cells.T, self.weights @ self.basis, strict=True):
            loads += values * share * np.bincount(nodes, self._volumes, self._size)
        return loads

    def integral(self, values: np.ndarray) -> float:
        return float(np.vdot(self.weights @ values.reshape(self.shape), self.volumes))

    def interpolate(self, u: np.ndarray) -> np.ndarray:
        return np.asarray(self.basis @ u[self.cells]).ravel()

    @cached_property
    def _inverse_jacobians(self) -> np.ndarray:
        corners = self._points[self._corners]
        return self.blocked(np.linalg.inv(corners[:, 1:] - corners[:, :1]))

    def gradient(self, u: np.ndarray) -> list[np.ndarray]:
        local = u[self.cells]
        along = [derivatives @ local for derivatives in self.derivatives]
        axes = range(len(along))
        return [
            np.ravel(sum(self._inverse_jacobians[:, axis, k, None] * along[k] for k in axes))
            for axis in axes
        ]
