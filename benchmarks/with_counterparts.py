"""A whole run as it is, and with one hand-written part replaced by a library's.

python with_counterparts.py PART      one line of JSON; without PART, the ranks and name of each
"""

import ctypes
import json
import sys
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse import diags_array

import ecotone
from ecotone.inputs.scenario import setup_of
from ecotone.solvers import sequence
from ecotone.solvers.options import SolverOptions
from ecotone.solvers.petsc import Options, Preconditioners, fitting_kind
from ecotone.solvers.single import SpeciesSolver
from ecotone.space.operators.assembly import Assembly, FormAssembler
from ecotone.space.operators.dynamics import Dynamics
from ecotone.steppers.fixed import assembled, sweeps
from ecotone.steppers.simulation import discretise

Timed = tuple[float, np.ndarray]  # seconds of stepping, and the final means
SMALL = ecotone.load("harvesting", {"output.series_every": 80})
MEDIUM = SMALL.replace({"domain.cells": 128, "time.end": 6})
SPIRAL = ecotone.load("spiral", {"time.end": 0.5, "output": {"series_every": 150}})
QUARTER = SPIRAL.replace({"domain.x": [150, 250], "domain.y": [100, 200], "domain.cells": 100})
EXPLICIT = SPIRAL.replace({"method.scheme": "adaptive", "time.end": 20, "time.tolerance": 1e-5})
ADDITIVE = SMALL.replace({"method.scheme": "adaptive", "domain.cells": 64, "time.end": 8})


def run(scenario: ecotone.Scenario, replaced: AbstractContextManager[Any] | None = None) -> Timed:
    with replaced or nullcontext():
        ecotone.run(scenario.replace({"time.end": 3 * (setup_of(scenario).clock.step or 0.1)}))
        result = ecotone.run(scenario)
    means = [result.series[f"{name}_mean"][-1] for name in result.species]
    return result.info["timings"]["stepping"], np.array(means)


def from_petsc(space: Any, values: np.ndarray, species: int) -> Any:
    """Its Cholesky factors or multigrid, one species at a time, and kept as long as ours."""
    return Preconditioners(space, values, [True] * species, fitting_kind(space))


class Guessing(sequence.SequenceSolver):
    """With KSPGuess's proper orthogonal decomposition in place of `Projection`."""

    def __init__(self, space: Any, symmetric: Any) -> None:
        super().__init__(space, symmetric)
        self.projection: Any = self
        self.solved = False
        self.count, self.outer, sizes = (
            0,
            PETSc.KSP().createPython(_Inner(self)),
            (self.x.size,) * 2,
        )
        self.operator = PETSc.Mat().createPython(sizes, self)
        self.options = Options(
            {"ksp_guess_type": "pod", "ksp_guess_pod_size": 12, "pc_type": "none"}
        )
        self.outer.setOptionsPrefix(self.options.prefix)
        self.outer.setOperators(self.operator)
        self.outer.getPC().setReusePreconditioner(True)  # or a new matrix would clear the past
        self.outer.setFromOptions()
        self.unknown, self.right = self.operator.createVecs()

    def solve(self, values: np.ndarray, b: np.ndarray, allowed: np.ndarray) -> bool:
        pattern, self.given = self.space.pattern, (values, b, allowed)
        self._matrix = self.space.owned, pattern.indptr, pattern.indices, values
        self.operator.stateIncrease()
        self.right.array[:] = b.ravel()
        self.outer.solve(self.right, self.unknown)
        return self.solved

    def guess(self, *_: Any) -> None:
        self.x[:] = self.unknown.array_r.reshape(self.x.shape)

    def learn(self, correction: np.ndarray, *_: Any) -> None:
        self.x += correction
        self.count = 1

    def forget(self) -> None:
        self.count = 0


class _Inner:
    def __init__(self, owner: Guessing) -> None:
        self.owner = owner

    def solve(self, ksp: Any, b: Any, x: Any) -> None:
        self.owner.solved = sequence.SequenceSolver.__dict__["solve"](self.owner, *self.owner.given)
        x.array[:] = self.owner.x.ravel()
        ksp.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_ITS)


class Forms:
    """DOLFINx's assembly, one species at a time."""

    def __init__(self, assembly: Assembly, builders: Any, width: int = 1) -> None:
        self.each, self.space = [FormAssembler(assembly, each) for each in builders], assembly.space

    def add(self, stage: Any, start: Any, values: Any) -> tuple[np.ndarray, np.ndarray]:
        vectors, values[:] = np.zeros((self.space.size, values.shape[1])), start
        for k, each in enumerate(self.each):
            vectors[:, k] = each.add(stage, start[:, k, None], values[:, k, None])[0][:, 0]
        return vectors, np.ones(values.shape[1])


def through_python(self: Any, halo: Any, own: Any = sweeps.Sweeps.exchange) -> Any:
    """The loop calls back for DOLFINx's scatter and mpi4py's reduction."""
    exchange = own(self, halo)
    outgoing, incoming, scatterer = halo._parcels(np.zeros(self.space.size))
    scatter, pair = scatterer.scatter_fwd, ctypes.c_int64 * 2
    exchange.set(outgoing=outgoing, incoming=incoming)

    def both(given: int, result: int) -> None:
        scatter(outgoing, incoming)
        ends = ([pair.from_address(each), MPI.INT64_T] for each in (given, result))
        halo.comm.Allreduce(*ends, MPI.MAX)

    self.callback = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)(both)
    address = ctypes.cast(self.callback, ctypes.c_void_p).value
    return exchange.set(
        request_count=0,
        reduce=address,
        originals=halo._sent.astype(int),
        copies=np.r_[halo._slots],
    )


def by_ts(scenario: ecotone.Scenario, implicit: bool = False) -> Timed:
    """PETSc's pair of the same name, on our right-hand side, at the same tolerance."""
    setup = setup_of(scenario)
    equations = discretise(setup, MPI.COMM_SELF)
    dynamics, u, space = Dynamics(equations), equations.initial(), equations.space
    moved, ts = dynamics.transport(dynamics.stage(0.0, u)), PETSc.TS().create()
    state = PETSc.Vec().createWithArray(u.ravel())

    def rhs(_: Any, t: float, x: Any, out: Any) -> None:
        found = dynamics.rhs(
            dynamics.stage(t, x.array_r.reshape(u.shape)), 0 * u if implicit else None
        )
        out.array[:] = (found / space.mass).ravel()

    ts.setRHSFunction(rhs, state.duplicate())
    options: dict[str, Any] = {"ts_type": "rk", "ts_rk_type": "5dp"}
    if implicit:
        rates = (diags_array(np.tile(1 / space.mass, len(u))) @ moved).tocsr()
        rates.sort_indices()
        csr, shifts = (rates.indptr.astype("i4"), rates.indices.astype("i4"), rates.data), [0.0]
        steady = PETSc.Mat().createAIJ(rates.shape, csr=csr)
        matrix = steady.copy()

        def residual(_: Any, t: float, x: Any, rate: Any, out: Any) -> None:
            steady.multAdd(x, rate, out)

        def jacobian(_: Any, t: float, x: Any, rate: Any, shift: float, *matrices: Any) -> None:
            if shift != shifts[-1]:
                shifts.append(shift)
                steady.copy(matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
                matrix.shift(shift)

        ts.setIFunction(residual, state.duplicate())
        ts.setIJacobian(jacobian, matrix)
        options = {"ts_type": "arkimex", "ts_arkimex_type": "4", "snes_type": "ksponly"}
        options |= {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_ordering_type": "nd"}
    options["ts_adapt_wnormtype"] = "infinity"
    ts.setOptionsPrefix(Options(options).prefix)
    ts.setTimeStep(0.01)
    ts.setMaxTime(setup.clock.end)
    ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
    ts.setTolerances(setup.clock.tolerance, setup.clock.tolerance)
    ts.setFromOptions()
    dynamics.rhs(dynamics.stage(0.0, u))  # loads the compiled code
    started = time.perf_counter()
    ts.solve(state)
    return time.perf_counter() - started, u @ space.mass / space.measure


def _replacing(scenario: ecotone.Scenario, *target: Any) -> Callable[[], Timed]:
    return lambda: run(scenario, patch.object(*target))


def by_conjugate_gradients() -> Timed:
    """Our assembly, but PETSc's solver in place of the sweeps."""
    method = replace(
        setup_of(SPIRAL).method, petsc={"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": "1e-10"}
    )
    solver = partial(SpeciesSolver, options=SolverOptions(method, ["both"], "both"))
    with patch.multiple(assembled, SpeciesSolver=solver, suits_lanes=lambda _: False):
        return run(SPIRAL, patch.object(sweeps.Sweeps, "march", lambda *_: []))


LONGER = QUARTER.replace({"time.end": 40})
# name: (ranks, scenario, the run with the counterpart, how near their means must be)
PARTS: dict[str, tuple[int, ecotone.Scenario, Callable[[], Timed], float]] = {
    "multigrid cycle": (
        1,
        MEDIUM,
        _replacing(MEDIUM, sequence, "Multigrid", from_petsc),
        1e-8,
    ),
    "factors": (1, SMALL, _replacing(SMALL, sequence, "Factors", from_petsc), 1e-8),
    "first guess": (
        1,
        SMALL,
        lambda: run(SMALL, patch("ecotone.steppers.fixed.assembled.SequenceSolver", Guessing)),
        1e-8,
    ),
    "assembly": (
        1,
        SMALL,
        _replacing(SMALL, Assembly, "assembler", lambda *given: Forms(*given)),
        1e-8,
    ),
    "sweeps": (1, SPIRAL, by_conjugate_gradients, 1e-7),
    "MPI from the sweeps": (
        2,
        LONGER,
        _replacing(LONGER, sweeps.Sweeps, "exchange", through_python),
        1e-8,
    ),
    "explicit pair": (1, EXPLICIT, lambda: by_ts(EXPLICIT), 1e-4),
    "additive pair": (1, ADDITIVE, lambda: by_ts(ADDITIVE, implicit=True), 1e-4),
}

if __name__ == "__main__":
    if len(sys.argv) == 1:
        sys.exit(print("\n".join(f"{part[0]} {name}" for name, part in PARTS.items())))
    _, job, counterpart, tolerance = PARTS[sys.argv[1]]
    (ours, our_means), (theirs, their_means) = run(job), counterpart()
    np.testing.assert_allclose(our_means, their_means, rtol=tolerance)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps({"ours": ours, "theirs": theirs}))
