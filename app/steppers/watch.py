"""Looks at the densities as a run goes, for signs that its scheme or mesh is out of its depth."""

import math
from functools import cached_property, partial
from typing import Any

import numpy as np

from ecotone.errors import warn
from ecotone.formulas.densities import jacobians_at, values_at
from ecotone.inputs.scenario import Changes
from ecotone.inputs.values import Setup
from ecotone.parallel import global_max, on_root
from ecotone.space.operators.equations import Equations
from ecotone.space.operators.reactions import reaction_of
from ecotone.steppers.interface import Moment
from ecotone.steppers.resolution import Resolution, coarseness, crowded_places

_NOTICEABLE = 1e-3  # a negative density, relative to the largest
_SUNK = 0.01  # the same, from which first-order upwinding is the lesser evil
_ROUNDING = 1e-12  # relative to the largest so far
_LOOKS = 50  # at the whole field, in one run
_JAGGED = 0.04  # of the largest density: what a saw-tooth of 1% gives, or a bump 2 nodes wide
_NODES = 200  # jagged ones, at which the reactions are examined
_UPWIND = {"method.scheme": "adaptive", "method.degree": 1, "method.upwind": True}


class Unsuited(Exception):
    """The default scheme cannot do this run. These `changes` to the scenario can."""

    def __init__(self, reason: str, changes: Changes) -> None:
        super().__init__(reason)
        self.changes = dict(changes)


class Watch:
    """Collective. Each warning is given once. If `free`, Unsuited is raised where that helps."""

    def __init__(self, equations: Equations, setup: Setup, free: bool) -> None:
        self.equations, self.setup, self.space, self.free = equations, setup, equations.space, free
        self.peaks, self.looked = np.zeros(len(equations.names)), 0
        self.said: set[str] = {"negative"} if equations.signed else set()
        self.peclet = np.zeros_like(self.peaks)
        if self.space.dimension:
            habitat = self.space.habitat
            self.resolution: Any = Resolution(setup, habitat) if habitat else None
            peclet, self.following = self._ask(lambda r: (r.peclet, r.following))
            self.peclet += list(peclet.values())
            if not setup.method.named:
                self._object("obtuse", self._ask(Resolution.obtuse), {"method.scheme": "adaptive"})

    def _ask(self, question: Any) -> Any:
        return on_root(self.space.comm, lambda: question(self.resolution))

    def _object(self, topic: str, message: str | None, changes: Any = None) -> None:
        if message and changes and self.free:
            raise Unsuited(message.partition(";")[0].partition(", so ")[0], changes)
        if message and topic not in self.said:
            self.said.add(topic)
            warn(message)

    def __call__(self, moment: Moment, lows: np.ndarray, highs: np.ndarray) -> None:
        """`lows` and `highs` have a row for each time of the `moment`."""
        peaks = np.maximum(self.peaks, np.maximum.accumulate(highs))
        self.peaks = peaks[-1]
        self._shortfalls(moment)
        negative = lows < -np.maximum(_NOTICEABLE * highs, _ROUNDING * peaks)
        negative &= "negative" not in self.said
        if self.space.dimension:
            due = math.ceil(_LOOKS * moment.t / self.setup.clock.end)
            if due > self.looked or negative.any():
                self.looked = due
                sunk = lows < -np.maximum(_SUNK * highs, _ROUNDING * peaks)
                self._look(moment, np.maximum(highs, -lows)[0], sunk[0])
        if negative.any():
            k, i = np.argwhere(negative)[0]
            when = self.space.data.calendar.spelt(np.ravel(moment.t)[k])
            self._object(
                "negative",
                f"species.{self.equations.names[i]}: went negative ({lows[k, i]:.3g} at {when});"
                ' use scheme = "positive", which cannot, or a finer mesh and a shorter step',
            )

    def _shortfalls(self, moment: Moment) -> None:
        equations, (t, u, _) = self.equations, moment
        for name, species in equations.system.species.items():
            if not species.quota or (key := f"species.{name}.quota") in self.said:
                continue
            if self.space.dimension:
                stage = equations.totals.measure(equations.stage(t, u))
                asked, most = map(stage.value, species.quota)
            else:
                steady = partial(self.space.data.at, t=t)
                asked, most = values_at(species.quota, equations.names, steady, u)
            for k in np.flatnonzero(asked > np.maximum(most, 0))[:1]:
                self._object(
                    key,
                    f"{key}: by {self.space.data.calendar.spelt(np.ravel(t)[k])} too little is left"
                    f" to take it in full; {name}_yield and {name}_catch show what was caught",
                )

    def failed(self) -> None:
        """Before a blow-up is reported: it may be the scheme's own."""
        if self.free and self.space.dimension:
            self._oscillating(self.peclet > 1)
            self._taxis(self.peaks[:, None])

    def _taxis(self, u: np.ndarray) -> None:
        if self.following.any():
            places = np.vstack(self.space.comm.allgather(crowded_places(u)))
            message = self._ask(lambda r: r.unstable_taxis(places))
            changes = {"method.scheme": "adaptive", "method.degree": self.setup.method.degree}
            self._object("taxis", message, changes)

    def _oscillating(self, species: np.ndarray) -> None:
        for i in np.flatnonzero(species)[:1]:
            message = self._ask(lambda r, i=i: r.drifting(self.equations.names[i], self.peclet[i]))
            self._object("drift", message, None if self.setup.method.upwind else _UPWIND)

    @cached_property
    def _neighbours(self) -> tuple[Any, np.ndarray]:
        pattern = self.space.pattern
        matrix = pattern.matrix(np.ones(pattern.count, np.float32))  # half the memory
        return matrix, np.maximum(1, np.diff(matrix.indptr) - 1)

    def _bumps(self, u: np.ndarray) -> np.ndarray:
        """How far each node stands above the mean of its neighbours."""
        (matrix, counts), own = self._neighbours, slice(self.space.owned)
        result = np.zeros_like(u)
        result[:, own] = u[:, own] - ((matrix @ u.T).T - u[:, own]) / counts
        self.space.halo.forward(result)
        return result

    def _look(self, moment: Moment, sizes: np.ndarray, negative: np.ndarray) -> None:
        space, u, pattern = self.space, moment.fields, self.space.pattern
        self._taxis(u)
        if self.following.any():
            own = slice(pattern.count)
            steps = [
                np.abs(v[pattern.rows[own]] - v[pattern.indices[own]]).max(initial=0) for v in u
            ]
            climbing = np.abs(self.following) @ global_max(space.comm, steps) / (2 * space.degree)
            self.peclet = np.maximum(self.peclet, climbing)
        # What is left of a species that has died out is rounding, and may look as it likes.
        scales = np.maximum(sizes, _ROUNDING * self.peaks)[:, None]
        shapes = (u / np.where(scales > 0, scales, 1)).astype(np.float32)
        jagged = (np.abs(self._bumps(self._bumps(shapes))) > _JAGGED)[:, : space.owned]
        rough = global_max(space.comm, jagged.any(axis=1)) > 0
        self._oscillating((self.peclet > 1 + 1e-9) & (rough | negative))
        if rough.any() and "coarse" not in self.said:
            nodes = np.flatnonzero(jagged.any(axis=0))
            nodes, system = nodes[:: 1 + len(nodes) // _NODES], self.equations.system
            steady = partial(space.sampler(nodes), t=moment.t)
            jacobians = jacobians_at(self._reactions, system.species, steady, u[:, nodes], sizes)
            found = coarseness(system, lambda f: steady(space.blended(f)), jacobians, decay=True)
            found = global_max(space.comm, found) * rough
            self._object("coarse", self._ask(lambda r: next(r.too_coarse(found * r.spacing), None)))

    @cached_property
    def _reactions(self) -> list[Any]:
        system = self.equations.system
        return [self.space.blended(reaction_of(system, name)) for name in system.species]
