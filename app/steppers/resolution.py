"""Whether the cells can hold the model's own lengths. Does not start MPI."""

from collections.abc import Iterator
from functools import cached_property, partial
from itertools import combinations
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from ecotone.forms.schemes import DBDF2
from ecotone.formulas.densities import jacobians_at, without
from ecotone.formulas.expression import (
    DENSITY,
    SPACE,
    TIME,
    ZERO,
    Expr,
    substitute,
)
from ecotone.habitat.inspection import at_vertices, usual_densities
from ecotone.habitat.mesh.geometry import scattered
from ecotone.habitat.mesh.nodes import lattice
from ecotone.habitat.sampling import Sampler
from ecotone.habitat.survey import Habitat
from ecotone.inputs.values import Setup, System
from ecotone.space.operators.reactions import reaction_of

_CELLS, _TIMES, _STATES = 2000, 7, 64  # how many of each are sampled
_COARSE = 1.5  # node spacing over sqrt(D/r): a front is then 7% too fast
_ENOUGH = 0.5  # the same, where it is 1% too fast
_DECAY = 4  # a layer that decays stays in place, and bears cells twice as long
_SPARSE = 0.1  # of its peak: a species that is this rare somewhere will invade there
_RAREST = 0.01  # of its peak: a species that grows even there has no Allee threshold to speak of
_NODAL = ".initial", ".effort", ".source"
_INSIDE, _MOST_POINTS = 16, 500_000  # points in a cell, and in all, at which a patch is looked for
_MISSED = 2  # the factor by which the nodes may be wrong about a patch's size
_OBTUSE = 0.02  # share of the diffusion that upwinding may add on account of obtuse cells
_FLAT = 1e-6  # of the largest diffusion: stands for none along an axis


class Resolution:
    def __init__(self, setup: Setup, habitat: Habitat) -> None:
        self.setup, self.geometry, self.species = setup, habitat.geometry, setup.system.species
        cells, volumes = self.geometry.cells, self.geometry.volumes
        chosen = cells[
            np.union1d(np.arange(0, len(cells), 1 + len(cells) // _CELLS), volumes.argmax())
        ]
        ends = np.array(list(combinations(range(cells.shape[1]), 2))).T
        self.vertices, numbers = np.unique(chosen[:, ends].swapaxes(0, 1), return_inverse=True)
        self.edges, self.sampler = numbers.reshape(2, -1), at_vertices(habitat, self.vertices)
        self.habitat = habitat
        self.parts = setup.method.degree * 2**setup.place.domain.refine  # of an edge, between nodes
        self.times = setup.clock.end * scattered(np.arange(_TIMES)[:, None])

    @cached_property
    def _usual(self) -> dict[Expr, Expr]:
        return usual_densities(self.setup, self.habitat)

    def _at_ends(self, expr: Expr) -> np.ndarray:
        """(2, times, edges)."""
        expr = substitute(expr, self._usual) if expr.needs & DENSITY else expr
        values = np.atleast_2d(self.sampler(expr, self.times if expr.needs & TIME else 0.0))
        return np.broadcast_to(values, (len(values), len(self.vertices)))[:, self.edges].swapaxes(
            0, 1
        )

    def _per_diffusion(self, name: str, amount: np.ndarray) -> float:
        diffusion = self._at_ends(self.species[name].diffusion).mean(axis=0)
        if by_axis := self.species[name].by_axis:  # then, that along each edge
            squares = np.subtract(*self.sampler.points[self.edges]).T ** 2
            shares = zip(by_axis, squares / squares.sum(axis=0), strict=True)
            diffusion = np.asarray(sum(self._at_ends(D).mean(0) * share for D, share in shares))
        with np.errstate(all="ignore"):
            return float(np.nan_to_num(np.abs(amount) / diffusion, posinf=np.inf).max())

    @cached_property
    def peclet(self) -> dict[str, float]:
        """The largest drift times node spacing over twice the diffusion, but for taxis on species.

        Above 1, drift dominates the cell.
        """
        first, last = self.sampler.points[self.edges]
        found = {}
        for name, species in self.species.items():
            along = zip(species.velocity, (last - first).T, strict=False)
            parts = [self._at_ends(w).mean(axis=0) * length for w, length in along]
            for strength, cue in (pair for pair in species.taxis if not pair[1].needs & DENSITY):
                parts.append(
                    self._at_ends(strength).mean(0) * np.subtract(*self._at_ends(cue)[::-1])
                )
            drift = self._per_diffusion(name, np.asarray(sum(parts))) if parts else 0.0
            found[name] = drift / (2 * self.parts)
        return found

    @cached_property
    def following(self) -> np.ndarray:
        """The largest strength with which species i follows j (or flees it), over i's diffusion."""
        names, found = list(self.species), np.zeros([len(self.species)] * 2)
        for i, (name, species) in enumerate(self.species.items()):
            for strength, cue in (pair for pair in species.taxis if pair[1].needs & DENSITY):
                values = self._at_ends(strength).mean(axis=0)
                ratio = min(self._per_diffusion(name, values), 1e100)
                found[i, names.index(cue.value[0])] = np.copysign(ratio, values.sum())
        return found

    @cached_property
    def spacing(self) -> float:
        return max(self._spacings.values())

    @cached_property
    def _spacings(self) -> dict[int, float]:
        """Between nodes, by axis. On a grid, only for the axes that something can vary along."""
        domain, geometry = self.setup.place.domain, self.geometry
        if not geometry.regular:
            volume = np.quantile(geometry.volumes, 0.95) * np.prod(range(1, geometry.dimension + 1))
            width = float(volume ** (1 / geometry.dimension) / self.parts)
            return dict.fromkeys(range(geometry.dimension), width)
        named = set().union(*(f.leaves("coordinate") for f in self.setup.formulas.values()))
        widths = np.ptp(geometry.points, axis=0) / domain.cells
        used = [k for k, count in enumerate(domain.cells) if k in named or count > 4]
        return {k: float(widths[k] / self.parts) for k in used or range(len(widths))}

    def finer(self, factor: float) -> str:
        """The remedy: cells shorter by this factor."""
        domain = self.setup.place.domain
        if not np.isfinite(factor):
            return "no mesh is fine enough without some diffusion"
        if domain.cells:
            counts = [int(np.ceil(count * factor - 1e-6)) for count in domain.cells]
            return f"use domain.cells = {counts if len(counts) > 1 else counts[0]}"
        if domain.size:
            return f"use domain.size = {domain.size / factor:.2g}"
        return f"use domain.refine = {domain.refine + int(np.ceil(np.log2(factor)))}"

    def warnings(self, system: System, initial: np.ndarray) -> Iterator[str]:
        """What can be told before a run, from the `initial` densities at the vertices."""
        method = self.setup.method
        for name, peclet in self.peclet.items():
            if peclet > 1 + 1e-9 and (method.named or method.upwind):
                yield self.drifting(name, peclet)
        # A run changes a scheme that was not named, where that helps.
        yield from filter(
            None,
            [self.obtuse(), self.unstable_taxis(crowded_places(initial))] if method.named else [],
        )
        yield from self.missed_patches()
        yield from self._thin_fronts(system, initial)

    def _thin_fronts(self, system: System, initial: np.ndarray) -> Iterator[str]:
        peaks = np.abs(initial).max(axis=1)
        edged = np.array([bool(each.boundary) for each in self.species.values()])
        invading = edged | (initial.min(axis=1) < _SPARSE * peaks)
        # Among written reactions, any ripple may grow into a pattern.
        rippled = (np.ptp(initial, axis=1) > 0) & (
            len(peaks) > 1 and not system.model.self_limiting
        )
        if (invading | rippled).any():
            rng = np.random.default_rng(0)
            sampler = at_vertices(self.habitat, rng.choice(self.vertices, _STATES))
            shares = np.where(invading[:, None], rng.random((len(peaks), _STATES)) ** 4, 1)
            sizes, trees = (
                np.where(peaks > 0, peaks, 1e-3),
                [reaction_of(system, n) for n in self.species],
            )
            steady = partial(sampler, t=rng.choice(self.times[:, 0], _STATES))
            jacobians = jacobians_at(trees, self.species, steady, sizes[:, None] * shares, sizes)
            ratios = [
                coarseness(system, steady, jacobians, decay=False, axis=axis) * spacing
                for axis, spacing in self._spacings.items()
            ]
            worst = np.max(ratios, axis=0) * (invading | rippled)
            if worst.max() > _COARSE:
                smooth = [
                    self._is_smooth(u, jacobians[:, i, i].max()) for i, u in enumerate(initial)
                ]
                worst[_without_fronts(smooth & ~edged, jacobians, shares)] = 0
            yield from self.too_coarse(worst)

    def _is_smooth(self, u: np.ndarray, growth: float) -> bool:
        """Whether the cells hold the start's own slopes, wherever it can grow to count in time.

        A species that grows from such a start keeps its slopes: its front is as wide as its tail.
        """
        corners = u[self.geometry.cells]
        low, high = corners.min(axis=1), corners.max(axis=1)
        counts = high > _RAREST * u.max() * np.exp(-max(growth, 0) * self.setup.clock.end)
        return bool(np.all(low[counts] >= high[counts] * np.exp(-_ENOUGH * self.parts)))

    def missed_patches(self) -> Iterator[str]:
        """Set each formula's mean at the nodes against that at points spread through the cells."""
        geometry, rng = self.geometry, np.random.default_rng(0)
        if len(geometry.cells) * _INSIDE > _MOST_POINTS or not self.habitat.whole:
            return
        corners, count = geometry.points[geometry.cells], geometry.dimension + 1
        nodes = lattice(geometry.dimension, self.parts) / self.parts
        inside = rng.dirichlet(np.ones(count), (len(corners), _INSIDE))
        places = [(weights @ corners).reshape(-1, count - 1) for weights in (nodes, inside)]
        samplers = [Sampler(self.habitat.data, partial(np.asarray, p), len(p)) for p in places]
        for key, formula in self.setup.formulas.items():
            # With consistent mass, all but the start is taken inside the cells.
            if formula.needs != SPACE or not key.endswith(
                _NODAL[: 1 + 2 * self.setup.method.lumped]
            ):
                continue
            seen, true = (
                np.abs(s.array(formula)).reshape(len(corners), -1).mean(1) @ geometry.volumes
                for s in samplers
            )
            if not true / _MISSED <= seen <= true * _MISSED:
                yield (
                    f"{key}: has a patch narrower than the cells, which see {seen:.3g} of it where"
                    f" there is about {true:.3g}; {self.finer(_INSIDE / 2)}"
                )

    def drifting(self, name: str, peclet: float) -> str:
        effect = 'its density may oscillate, unless scheme = "adaptive" and upwind = true'
        if self.setup.method.upwind:
            effect = "upwinding adds diffusion, which smears fronts and patches"
        return (
            f"species.{name}: drift dominates a cell (Péclet number {peclet:.3g}), so {effect};"
            f" {self.finer(peclet)}"
        )

    def too_coarse(self, ratios: np.ndarray) -> Iterator[str]:
        """`ratios`: the node spacing over each species' own length."""
        if (worst := ratios.max()) > _COARSE:
            yield (
                f"domain: the mesh is too coarse for {list(self.species)[ratios.argmax()]}, whose"
                f" fronts are about {self.spacing / worst:.3g} wide where nodes are"
                f" {self.spacing:.3g} apart, so they move at a wrong speed;"
                f" {self.finer(worst / _ENOUGH)}"
            )

    def unstable_taxis(self, places: np.ndarray) -> str | None:
        """`places`: the densities at some nodes, as `crowded_places` gives them."""
        scheme = self.setup.method.scheme
        if scheme is not DBDF2 or not self.following.any():  # the polynomial below is its own
            return None
        strengths = -np.linalg.eigvals(places[:, :, None] * self.following).ravel()
        # A step multiplies the shortest wave by a root z of
        # (3 z^2 - 4 z + 1) / (2 step rate) + z^2 + strength (2 z - 1) = 0.
        diffusion = max(self._at_ends(each.diffusion).max() for each in self.species.values())
        stiffness = (
            24
            * self.geometry.dimension
            * diffusion
            / self.spacing**2
            * (self.setup.clock.step or 0)
        )
        roots = [
            np.roots([3 + stiffness, 2 * s * stiffness - 4, 1 - s * stiffness]) for s in strengths
        ]
        unstable = [
            abs(s) for s, z in zip(strengths, roots, strict=True) if abs(z).max() > 1 > -s.real
        ]
        return (
            f"method.scheme: {scheme.name} is unstable under mutual taxis this strong (strength"
            f' times density is {max(unstable):.2g} times the diffusion); use scheme = "adaptive"'
            if unstable
            else None
        )

    def obtuse(self) -> str | None:
        """Upwinding also removes the positive entries that obtuse cells give diffusion."""
        geometry = self.geometry
        if not self.setup.method.upwind or geometry.regular or geometry.dimension < 2:
            return None
        # Diffusion by axis is plain diffusion on a stretched mesh.
        means = {tuple(self._at_ends(D).mean() for D in s.by_axis) for s in self.species.values()}
        weights = (np.maximum(each, _FLAT * max(each)) if any(each) else 1 for each in means)
        share = max(self._added(geometry.points / np.sqrt(each)) for each in weights)
        remedy = "a rectangle or box" if any(means) else "a Delaunay mesh"
        return (
            f"method.scheme: on this mesh's obtuse cells, staying positive adds {share:.0%} to the"
            f' diffusion, however fine they are; use scheme = "adaptive", or {remedy}'
            if share > _OBTUSE
            else None
        )

    def _added(self, points: np.ndarray) -> float:
        geometry = self.geometry
        corners = points[geometry.cells]
        gradients = np.linalg.inv(corners[:, 1:] - corners[:, :1])
        gradients = np.concatenate([-gradients.sum(axis=2, keepdims=True), gradients], axis=2)
        entries = geometry.volumes[:, None, None] * (gradients.mT @ gradients)
        places = np.broadcast_arrays(geometry.cells[:, :, None], geometry.cells[:, None])
        matrix = coo_array((entries.ravel(), tuple(p.ravel() for p in places))).tocsr().tocoo()
        squares = np.square(points[matrix.row] - points[matrix.col]).sum(axis=1)
        return float((matrix.data.clip(min=0) @ squares) / -(matrix.data @ squares))


def _without_fronts(smooth: np.ndarray, jacobians: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Which species stay as `smooth` as they start, by samples at these `shares` of their peaks.

    Slopes sharpen where a rare species declines (an Allee threshold, poor ground, a rival), in
    the patterns and waves of an eater with its food, and in whoever depends on such a species.
    """
    rare, own = shares < _RAREST, np.diagonal(jacobians, axis1=1, axis2=2).T
    growing = rare.any(axis=1) & np.all((own > 0) | ~rare, axis=1)
    calm = smooth & growing & ~np.any(jacobians * jacobians.mT < 0, axis=(0, 2))
    depends = jacobians.any(axis=0)
    for _ in range(len(calm)):  # along chains of dependence
        calm &= ~(depends @ ~calm)
    return np.asarray(calm)


def crowded_places(u: np.ndarray) -> np.ndarray:
    """(places, species): the densities where each is largest, and where their product is."""
    scores = np.vstack([u, np.log(np.abs(u) + 1e-300).sum(axis=0)])
    return np.asarray(u[:, scores.argmax(axis=1)].T if u.size else u.T)


def coarseness(
    system: System, steady: Any, jacobians: np.ndarray, decay: bool, axis: int | None = None
) -> np.ndarray:
    """Per species, the largest sqrt(rate / diffusion) over the places of `jacobians`.

    The rate is its own growth, or that of a pair that feed each other, as stages do.
    The diffusion is that at the tip of a front, where all are rare, along `axis` or the fastest.
    """
    own = np.diagonal(jacobians, axis1=1, axis2=2)
    with np.errstate(all="ignore"):
        loops = np.where((jacobians > 0) & (jacobians.mT > 0), jacobians * jacobians.mT, np.nan)
        loops[:, *np.diag_indices(own.shape[1])] = 0
        mean, gap = (own[:, :, None] + own[:, None]) / 2, (own[:, :, None] - own[:, None]) / 2
        rates = np.fmax.reduce(mean + np.sqrt(gap**2 + loops), axis=2)
        rates = np.maximum(rates, -own / _DECAY * decay).T
        formulas = (
            s.by_axis[axis] if s.by_axis and axis is not None else s.diffusion
            for s in system.species.values()
        )
        rare = (without(formula, system.species, ZERO) for formula in formulas)
        diffusion = [np.broadcast_to(steady(formula), len(own)) for formula in rare]
        squares = np.where(np.array(diffusion) > 0, rates / diffusion, 0)
    return np.asarray(np.sqrt(squares.max(axis=1, initial=0)))
