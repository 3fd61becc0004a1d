"""Jumps in a field that taxis follows, which continuous elements get wrong on any mesh.

Across a jump, the density changes by the factor exp(s), where the `drive` s is the strength times
the jump over the diffusion. Elements of degree 1 give (2 + s) / (2 - s), however small they are.
"""

from collections.abc import Iterator
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ecotone.formulas.expression import DENSITY, SPACE, TIME, Expr, substitute
from ecotone.formulas.integrals import evenly
from ecotone.habitat.inspection import at_vertices, usual_densities
from ecotone.habitat.mesh.geometry import scattered
from ecotone.habitat.sampling import Sampler
from ecotone.habitat.survey import Habitat
from ecotone.inputs.values import Setup, Species

_NOTICEABLE = 0.4  # a drive at which the factor is wrong by half a percent
_RUINOUS = 2  # a drive from which the factor has the wrong sign
_EDGES, _TIMES = 200, 7  # the steepest edges are searched, at so many times
_NARROW = 2  # halvings of the node spacing: a change within so little is a jump to this mesh
_POINT = 30  # halvings of an edge: a change within so little is a jump to any mesh
_MOST = 0.75  # of the change along an edge: a smooth field has far less in a narrow part
_TRACE = 1e-3  # of the same: less at a point is rounding, or the tip of a root


class Jump(NamedTuple):
    key: str
    place: str
    drive: float
    on_any_mesh: bool

    @property
    def ruinous(self) -> bool:
        return self.on_any_mesh and self.drive >= _RUINOUS

    def __str__(self) -> str:
        what, remedy = "changes abruptly between two nodes", "use a finer mesh, or spread"
        if self.on_any_mesh:
            what, remedy = "jumps", "no finer mesh helps, so spread"
        return (
            f"{self.key}: the field followed {what} near {self.place}, and the densities on its two"
            f" sides come out wrong (strength times jump is {self.drive:.3g} times the diffusion);"
            f" {remedy} the change over several cells, as tanh((x - a)/width) does"
        )


def jumps(setup: Setup, habitat: Habitat) -> Iterator[Jump]:
    """The worst of each field that is followed."""
    keys = [key for key in setup.formulas if key.endswith(" (the field followed)")]
    if not keys or not habitat.geometry.dimension:
        return
    search = _Search(setup, habitat)
    for name, species in setup.system.species.items():
        own = (key.partition(" (")[0] for key in keys if key.startswith(f"species.{name}.taxis."))
        for key, (strength, cue) in zip(own, species.taxis, strict=False):
            if cue.needs & SPACE and not cue.needs & DENSITY:
                yield from search.worst(key, species, strength, cue)


class _Search:
    def __init__(self, setup: Setup, habitat: Habitat) -> None:
        self.habitat, self.everywhere = habitat, at_vertices(habitat)
        self.usual = usual_densities(setup, habitat)
        self.times = setup.clock.end * scattered(np.arange(_TIMES))
        self.parts = setup.method.degree * 2**setup.place.domain.refine  # of an edge, between nodes

    def worst(self, key: str, species: Species, strength: Expr, cue: Expr) -> Iterator[Jump]:
        timed = (strength.needs | cue.needs | species.diffusion.needs) & TIME
        found = [
            jump
            for t in (self.times if timed else [0.0])
            for jump in self._at(float(t), key, species, strength, cue)
        ]
        if found:
            yield max(found, key=lambda jump: (jump.on_any_mesh, jump.drive))

    def _at(
        self, t: float, key: str, species: Species, strength: Expr, cue: Expr
    ) -> Iterator[Jump]:
        geometry = self.habitat.geometry
        values, strengths, *by_axis = (
            self.everywhere.array(substitute(evenly(each), self.usual), t)
            for each in (cue, strength, *(species.by_axis or [species.diffusion]))
        )
        steep: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        for pair in combinations(range(geometry.cells.shape[1]), 2):
            a, b = geometry.cells[:, pair].T
            diffusion = np.array([each[a] + each[b] for each in by_axis])
            if species.by_axis:  # then, that along each edge
                squares = (geometry.points[a] - geometry.points[b]).T ** 2
                diffusion *= squares / squares.sum(axis=0)
            with np.errstate(all="ignore"):
                pull = np.abs(strengths[a] + strengths[b]) / diffusion.sum(axis=0)
                chosen = pull * np.abs(values[a] - values[b]) > _NOTICEABLE
            steep.append((a[chosen], b[chosen], pull[chosen]))
        a, b, pull = map(np.concatenate, zip(*steep, strict=True))
        if not len(a):
            return
        # A jump may be milder than a smooth slope elsewhere, so an even spread is searched too.
        order = np.argsort(-pull * np.abs(values[a] - values[b]), kind="stable")
        order = np.union1d(order[:_EDGES], order[:: 1 + len(order) // _EDGES])
        a, b, pull = a[order], b[order], pull[order]
        narrow = _NARROW + int(np.log2(self.parts))
        for halvings, (change, variation, places) in enumerate(self._narrowed(cue, t, a, b), 1):
            if halvings == 1:
                whole = variation  # over a crest, that is far more than the ends differ
            if halvings in (narrow, _POINT):
                counts = change > whole * (_MOST if halvings == narrow else _TRACE)
                drives = np.where(counts, pull, 0) * change
                if drives[k := drives.argmax()] > _NOTICEABLE:
                    at = ", ".join(f"{x} = {c:.4g}" for x, c in zip("xyz", places[k], strict=False))
                    yield Jump(key, at, float(drives[k]), halvings == _POINT)

    def _narrowed(
        self, cue: Expr, t: float, a: np.ndarray, b: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Halves the edges from a to b again and again, and keeps the steepest half.

        Gives the change in that half, the rises and falls in both together, and where it lies.
        That half may also be the middle one, or a change at the midpoint would be cut in two.
        """
        points, edges = self.habitat.geometry.points, np.arange(len(a))
        low, width = np.zeros(len(a)), 1.0
        for _ in range(_POINT):
            shares = low + width * np.linspace(0, 1, 5)[:, None]
            places = points[a] + shares[:, :, None] * (points[b] - points[a])
            flat, nearest = places.reshape(shares.size, -1), np.where(shares < 0.5, a, b).ravel()
            regions = partial(self._membership, nearest)
            sampler = Sampler(self.habitat.data, partial(np.asarray, flat), len(flat), regions)
            values = sampler.array(cue, t).reshape(shares.shape)
            changes = np.nan_to_num(np.abs(values[2:] - values[:-2]))
            half = changes.argmax(axis=0)
            low, width = shares[half, edges], width / 2
            yield (
                changes[half, edges],
                np.abs(np.diff(values, axis=0)).sum(axis=0),
                places[half + 1, edges],
            )

    def _membership(self, vertices: np.ndarray, region: Expr) -> np.ndarray:
        return self.everywhere.array(region)[vertices]
