"""A cheaper copy of a flow, on a coarser mesh, and the way there and back."""

import numpy as np
from scipy.sparse import csr_array

from ecotone.longrun.flows.flow import Flow
from ecotone.parallel import global_max, reduced
from ecotone.space.probe import probe
from ecotone.space.space import Space

FAITHFUL = 1e-2  # relative: a coarse level that is this near may stand in for a derivative
_THIN = 0.1  # of a species' peak: below this, errors count against the density on the spot


class CoarseLevel[F: Flow]:
    """Collective. Only ever a guide: `fine` itself checks whatever is taken from `flow`."""

    def __init__(self, fine: F, flow: F) -> None:
        self.fine, self.flow = fine, flow
        self._prolongation = _interpolation(flow.space, fine.space)
        self._restriction = _interpolation(fine.space, flow.space)

    def restrict(self, u: np.ndarray) -> np.ndarray:
        return _interpolated(self._restriction, u, self.flow.space)

    def prolong(self, v: np.ndarray) -> np.ndarray:
        return _interpolated(self._prolongation, v, self.fine.space)

    def loads(self, b: np.ndarray) -> np.ndarray:
        """Integrals against the fine basis functions, as integrals against the coarse ones."""
        whole, space = self.fine.space.gathered(b), self.flow.space
        return np.array([space.collected(row @ self._prolongation)[: space.owned] for row in whole])

    def near(self, u: np.ndarray, gap: np.ndarray, tolerance: float) -> bool:
        """Whether the gap is slight beside `u`, even where a species is thin and about to grow."""
        fine = self.fine
        units = np.minimum(fine.sizes(u)[:, None], np.abs(u) / _THIN)
        if fine.signed:  # then a value near 0 is not a thin population
            units = units + fine.scales[:, None]
        slight = np.abs(gap) <= tolerance * units
        far_on_this_rank = not (slight | fine.equations.fixed).all()
        return not global_max(fine.space.comm, far_on_this_rank)


def _interpolation(source: Space, target: Space) -> csr_array:
    """From this rank's nodes of `source` to all the nodes of `target`. The ranks' parts add up."""
    return probe(source, target.gathered(target.points.T).T)


def _interpolated(matrix: csr_array, fields: np.ndarray, target: Space) -> np.ndarray:
    whole = reduced(target.comm, [matrix @ row for row in fields])
    return whole.take(target.ids, axis=1)
