"""One explicit step with lumped mass, and its error estimate."""

import math
import operator
from collections.abc import Iterable
from functools import reduce

import numpy as np

from ecotone.formulas.expression import Expr, density, number
from ecotone.formulas.symbolic import trace
from ecotone.kernels.native import Struct, aligned
from ecotone.kernels.pointwise import Kernel
from ecotone.space.operators.dynamics import Dynamics
from ecotone.space.operators.equations import Equations
from ecotone.space.operators.lumped import Lumped
from ecotone.space.operators.reactions import change_terms
from ecotone.space.operators.state import Stage, Times
from ecotone.steppers.adaptive.attempt import Trial, largest_values, loops
from ecotone.steppers.adaptive.tableaus import EXPLICIT

_CHUNK, _USUAL = 512, 1e308  # as in the loops
_APART = 72  # rows that lie a multiple of 4 kB apart would collide in cache
_STAGES = len(EXPLICIT.weights)
_NEXT = np.vstack([EXPLICIT.explicit[1:], EXPLICIT.weights - EXPLICIT.embedded])
# Shu and Osher's form: the earlier slopes are sums of the states' departures from the start, so
# they need not be kept. Row s weighs the departure of state r + 1, and its own comes last.
_MIXING = np.linalg.solve(_NEXT[:-1, :-1].T, np.tril(_NEXT, -1)[:, :-1].T).T
_OWN = np.append(0, np.diagonal(_MIXING, -1))
_WEIGHTS = np.column_stack([np.arange(_STAGES) < _STAGES - 1, _OWN, np.tril(_MIXING, -2)[:, :-1]])


def _chain(terms: Iterable[Expr]) -> Expr:
    """A sum in which each product is added as it is made."""
    return reduce(operator.add, terms)


def _stage_kernel(equations: Equations, slopes: list[Expr], slots: int, earlier: int) -> Kernel:
    """Reaction, usual stencil and the sum of a stage in one loop. See loops/explicit.c.

    Its scalars begin with the weight of the slope, a row of `_WEIGHTS`, and each species' stencil.
    """
    step, whole, *weights = scalars = [number(0) for _ in range(1 + _WEIGHTS.shape[1])]
    outputs, states, marker = [], list[Expr](), number(_USUAL)
    for name, reaction in zip(equations.names, slopes, strict=True):
        count = earlier + max(1, slots)
        x, own, *others = density(name), *(density(name, str(k)) for k in range(count))
        stencil, moved = [number(0) for _ in range(slots)], own
        if slots:
            usual = _chain(w * u for w, u in zip(stencil, [x, *others[earlier:]], strict=True))
            moved = Expr("where", Expr("==", own, marker), usual, own)
        start, *later = *others[:earlier], x
        pairs = zip(weights, [*later[-1:], *later[:-1]], strict=False)
        change = _chain([*(w * (u - start) for w, u in pairs), step * (reaction + moved)])
        outputs.append(whole * start + change)
        states, scalars = [*states, x, own, *others], scalars + stencil
    sampler = equations.assembly.sampler
    return Kernel(outputs, sampler, lambda node: node.op == "density", states + scalars)


class ExplicitStep:
    """All stages in one pass over the nodes, unless ranks or formulas must act between them."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.equations, self.space = equations, space = dynamics.equations, dynamics.space
        self.lumped, self.movement_speed = Lumped(equations, loops), 0.0
        self.lumped.sharpen()
        self._usual, offsets, unusual = self.lumped.usual_stencils()
        builders = (change_terms(equations.system, name) for name in equations.names)
        slopes, slots = [trace(each, space.blended)[1] for each in builders], offsets.shape[1]
        # On a grid loads are the limit, so each stage has a loop with no more than it needs.
        counts = [s if slots else _STAGES - 1 for s in range(_STAGES)]
        kernels = {n: _stage_kernel(equations, slopes, slots, n) for n in set(counts)}
        self.lumped.use([kernels[n] for n in counts])
        self._shape = count, _ = len(equations.names), space.size
        self._products = np.zeros((_STAGES, len(equations.harvest.species)))
        self._largest = np.zeros((2, count), np.int64)
        chunks = np.arange(space.owned // _CHUNK + 1) * _CHUNK
        (scratch := aligned(count, 2, _CHUNK))[:] = _USUAL
        firsts = [each.searchsorted(chunks) for each in unusual]
        befores = np.cumsum([0, *map(len, unusual[:-1])])[:, None]
        self._step = loops.struct(
            "Step", **self.lumped.counts(), slots=slots,
            offsets=offsets, unusual=np.concatenate(unusual),
            firsts=befores + firsts,
            scratch=scratch, harvested=equations.harvest.species,
            products=self._products, largest=self._largest,
        )  # fmt: skip
        self._layouts: dict[bool, Struct] = {}

    def _layout(self, together: bool) -> Struct:
        """The states of the stages: rings if they go `together`, and else whole fields."""
        if together not in self._layouts:
            count, size = self._shape
            reach = max(each.reach for each in self.lumped.stencils.pointer)
            self._step.set(lag=(lag := _CHUNK * math.ceil(reach / _CHUNK)))
            states = self._layouts[together] = loops.struct("Fields", _STAGES)
            for s in range(_STAGES):
                ring = (_STAGES + 1 - s) * lag * (together and 0 < s < _STAGES - 1)
                stride = ring + 2 * lag + _APART if ring else size
                data = aligned(count, stride) if 0 < s < _STAGES - 1 else None
                states.set(s, data=data, stride=stride, ring=ring, margin=lag * bool(ring))
        return self._layouts[together]

    def __call__(self, times: Times, h: float, u: np.ndarray) -> Trial:
        space, lumped, harvest = self.space, self.lumped, self.equations.harvest
        together = space.comm.size == 1 and lumped.span(times.values) == _STAGES
        states, new = self._layout(together), aligned(*self._shape, zeros=False)
        states.set(0, data=np.ascontiguousarray(u)).set(_STAGES - 1, data=new)
        scalars = times.table(lumped.kernels[0].scalars)
        step = self._step.set(states=states, scalars=scalars)
        factors = lumped.at(times, slice(None), step)
        stencils = -(self._usual[..., 0] @ factors[..., None]).reshape(_STAGES, -1)
        given = np.column_stack([h * np.diagonal(_NEXT), _WEIGHTS, stencils])
        scalars[:, : given.shape[1]], self._products[:], self._largest[:] = given, 0, 0
        for s in range(1 if together else _STAGES):
            fields = states.held(s, "data")
            if s:
                space.halo.forward(fields)
            lumped.update(stage := Stage(times, s, self.equations.index, fields[None]))
            self.equations.totals.measure(stage).scalars(lumped.kernels[0].scalars)
            step.set(weights=harvest.weights(times.values[s]))
            loops.advance(step, s, _STAGES if together else s + 1)
            harvest.fill(self._products[s], stage)
        self.movement_speed = lumped.speed(factors)
        yields = harvest.by_species(times.table(harvest.factors) * self._products)
        sizes, errors = self._largest.view(float).copy()
        return Trial(new, errors, h * EXPLICIT.weights @ yields, sizes)


class PlainStep:
    """The same step from `Dynamics.force`, for `solver = "lu"`."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics, self.equations, self.space = dynamics, dynamics.equations, dynamics.space
        self._bounds = Lumped(self.equations, loops)
        self._bounds.sharpen()
        self._unused, self.movement_speed = loops.struct("Step"), 0.0

    def __call__(self, times: Times, h: float, u: np.ndarray) -> Trial:
        space, equations = self.space, self.equations
        slopes, catch, fields = np.zeros((_STAGES, *u.shape)), np.zeros(len(u)), u
        for s in range(_STAGES):
            if s:
                fields = u + h * np.tensordot(_NEXT[s - 1], slopes, 1)
                space.halo.forward(fields)
                equations.impose(times.values[s], fields)
            stage = Stage(times, s, equations.index, fields[None])
            slopes[s, :, : space.owned] = self.dynamics.force(stage) / space.mass[: space.owned]
            catch += h * EXPLICIT.weights[s] * equations.harvest.at(stage)
        self._bounds.update(stage)
        factors = self._bounds.at(times, slice(None), self._unused)
        self.movement_speed = self._bounds.speed(factors)
        errors = largest_values(h * np.tensordot(_NEXT[-1], slopes, 1), space.owned)
        return Trial(fields, errors, catch)
