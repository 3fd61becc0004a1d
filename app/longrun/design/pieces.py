"""Closed areas of a given share that are unions of discs, and so are nowhere narrower than one."""

import heapq

import numpy as np
from scipy.sparse import csr_array

from ecotone.errors import InputError
from ecotone.habitat.mesh.geometry import exterior_facets
from ecotone.longrun.design.distances import Distances
from ecotone.longrun.design.fishery import Fishery

_ENTRIES = 2e6  # pairs of a disc and a site in it: beyond this, centres are further apart
_MIDDLE = 0.9  # of the furthest from any shore: where discs lie if none fits between the shores
_EXACT = 5e-3  # relative: how nearly the share is met, unless one site is more
_RESTARTS = 20  # of the carving, each with one more piece given up


class Pieces:
    """Row k of `discs` has the sites whose own surroundings a disc `width` across touches."""

    def __init__(self, fishery: Fishery, share: float, width: float) -> None:
        self.share, self.radius, self.shares = share, width / 2, fishery.shares
        sites, dimension, measure = fishery.sites, fishery.space.dimension, fishery.space.measure
        self.spacing = (measure / len(sites)) ** (1 / dimension)
        self._slack = max(_EXACT * min(share, 1 - share), self.shares.max())
        if 1 - share < self._slack:
            raise InputError(
                "--reserve: leaves less than a cell open; lower it, or use a finer mesh"
            )
        self.distances = distances = Distances(fishery)
        centres = self._centres(fishery)
        rim = np.array([[-1.0], [1.0]])
        if dimension == 2:
            angles = np.linspace(0, 2 * np.pi, 16 + int(4 * np.pi * self._reach / self.spacing))
            rim = np.column_stack([np.cos(angles), np.sin(angles)])
        touched = distances.nearest(sites, centres[:, None] + (1 - 1e-6) * self.radius * rim)[1]
        inside = distances.within(sites, (1 - 1e-6) * self.radius, centres)
        found = {
            tuple(np.unique(fishery.tied[[*a, *b]])) for a, b in zip(inside, touched, strict=True)
        }
        self._members = [np.array(each) for each in sorted(found)]
        starts = np.cumsum([0, *map(len, self._members)])
        entries = np.ones(starts[-1]), np.concatenate(self._members), starts
        self.discs = csr_array(entries, shape=(len(found), len(sites)))
        self._holders = self.discs.T.tocsr()
        self.smallest = float((self.discs @ self.shares).min())
        if self.smallest > share + self._slack:
            raise InputError(
                f"--patch: one piece {width:g} wide is already {self.smallest:.3g} of the habitat;"
                " lower --patch, or raise --reserve"
            )
        if (most := self.shares @ (self._holders.sum(axis=1) > 0)) < share - self._slack:
            raise InputError(
                f"--patch: pieces {width:g} wide fit only {most:.3g} of the habitat;"
                " lower --patch or --reserve"
            )

    def _centres(self, fishery: Fishery) -> np.ndarray:
        """Of discs within the habitat. Those that would cross the shore are pushed in."""
        mesh, dimension, measure = fishery.mesh, fishery.space.dimension, fishery.space.measure
        ends = mesh.points[exterior_facets(mesh.cells)]
        ends = ends[~self.distances.on_seam(ends)]
        centres = np.concatenate([mesh.points, mesh.centres()])
        self._reach = min(self.radius, float(np.linalg.norm(np.ptp(mesh.points, axis=0))))
        if len(ends):
            centres = self._offshore(
                centres, np.concatenate(np.linspace(ends[:, 0], ends[:, -1], 9))
            )
        held = min((2 * self.radius / self.spacing) ** dimension, len(self.shares))
        apart = max(self.spacing / 3, (measure * held / _ENTRIES) ** (1 / dimension))
        return np.asarray(centres[np.unique(centres // apart, axis=0, return_index=True)[1]])

    def _offshore(self, centres: np.ndarray, shore: np.ndarray) -> np.ndarray:
        gaps, nearest = self.distances.nearest(shore, centres)
        self._reach = reach = self.radius if self.radius <= gaps.max() else _MIDDLE * gaps.max()
        inward = self.distances.offsets(shore[nearest], centres) / (gaps[:, None] + 1e-300)
        centres = centres + inward * np.maximum(reach - gaps, 0)[:, None]
        return np.asarray(centres[self.distances.nearest(shore, centres)[0] > (1 - 1e-3) * reach])

    def carved(self, worth: np.ndarray) -> np.ndarray | None:
        """1 where it is closed. From everything, the sites of least `worth` are opened in turn."""
        worth = np.round(worth, 6)  # so that the last digits of a solve break no ties
        for _ in range(_RESTARTS):
            closed, spare = self._peeled(worth)
            if abs(self.shares @ closed - self.share) <= self._slack:
                return 1.0 * closed
            if spare is None:
                break
            worth = np.where(spare, worth.min() - 1, worth)
        return None

    def _peeled(self, worth: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """And the first whole piece that was kept only because the share would fall short."""
        shares, holders, kept = self.shares, self._holders, np.ones(len(self._members), bool)
        covers, spare = np.diff(holders.indptr), None
        excess, half = shares @ (covers > 0) - self.share, np.median(shares) / 2
        queue = sorted(zip(worth.tolist(), range(len(worth)), strict=True))
        while queue and excess > half:
            level, site = heapq.heappop(queue)
            if not covers[site]:
                continue
            discs = holders.indices[holders.indptr[site] : holders.indptr[site + 1]]
            discs = discs[kept[discs]]
            fewer = np.bincount(np.concatenate([self._members[k] for k in discs]), None, len(worth))
            lost = (fewer == covers) & (fewer > 0)
            area = shares[lost].sum()
            if (mean := round(shares[lost] @ worth[lost] / area, 6)) > level + 1e-5:
                heapq.heappush(queue, (mean, site))  # it takes better sites with it: later, then
            elif area <= excess + half:
                kept[discs], covers, excess = False, covers - fewer, excess - area
            elif spare is None and area > self.smallest / 2:
                spare = lost
        return covers > 0, spare
