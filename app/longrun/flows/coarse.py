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
        self._prolongation, self._restriction = (
            probe(a.space, b.space.gathered(b.space.points.T).T)
            for a, b in ((flow, fine), (fine, flow))
        )

    def restrict(self, u: np.ndarray) -> np.ndarray:
        return _moved(self._restriction, u, self.flow.space)

    def prolong(self, v: np.ndarray) -> np.ndarray:
        return _moved(self._prolongation, v, self.fine.space)

    def loads(self, b: np.ndarray) -> np.ndarray:
        """Integrals against the fine basis functions, as integrals against the coarse ones."""
        whole, space = self.fine.space.gathered(b), self.flow.space
        return np.array([space.collected(row @ self._prolongation)[: space.owned] for row in whole])

    def near(self, u: np.ndarray, gap: np.ndarray, tolerance: float) -> bool:
        """Whether the gap is slight beside `u`, even where a species is thin and about to grow."""
        fine = self.fine
        units = np.minimum(fine.sizes(u)[:, None], np.abs(u) / _THIN)
        slight = np.abs(gap) <= tolerance * (units + fine.signed * fine.scales[:, None])
        return not global_max(fine.space.comm, not (slight | fine.equations.fixed).all())


def _moved(matrix: csr_array, fields: np.ndarray, target: Space) -> np.ndarray:
    return reduced(target.comm, [matrix @ row for row in fields]).take(target.ids, axis=1)
