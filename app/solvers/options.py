"""PETSc as its users know it: options from `method.petsc` and PETSC_OPTIONS, and log stages."""

import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from ecotone.errors import ComputationError, InputError, warn
from ecotone.inputs.values import Method
from ecotone.parallel import Comm, global_max
from ecotone.solvers.petsc import BlowUp, Options, pivoting

ASSEMBLY, SOLVE, OUTPUT = (PETSc.Log.Stage(name) for name in ("assembly", "solve", "output"))
COUPLED = "coupled"  # the prefix of the one solver of a coupled scheme

_FOR_SOLVERS = "(ksp|pc|snes|mat_mumps|mat_superlu_dist|mg|sub|fieldsplit)_"
_VIEWER = re.compile("view|monitor|converged_reason")  # these take a viewer, never true or false
_KRYLOV = {"ksp_type": "gmres", "ksp_rtol": 1e-12, "ksp_atol": 0}


def given_options(method: Method, species: Sequence[str]) -> dict[str, str | None]:
    """Those for solvers. PETSc's own database, which has PETSC_OPTIONS, overrides the scenario."""
    given: dict[str, str | None] = {}
    for name, value in method.petsc.items():
        switched_off = value == "false" and _VIEWER.search(name)
        if name == "log_view" or switched_off:
            continue
        given[name] = None if value == "true" else value  # None: a flag without a value
    prefixes = "|".join(re.escape(name) for name in (*species, COUPLED))
    pattern = re.compile(f"(({prefixes})_)?{_FOR_SOLVERS}", re.IGNORECASE)
    for name, value in PETSc.Options().getAll().items():
        if pattern.match(name):
            given[name.lower()] = value or None
    return given


def _options_for(prefix: str, given: Collection[str], species: Sequence[str]) -> dict[str, str]:
    """One solver's options: by each bare name, the name under which the user gave it."""
    any_solver = "|".join(map(re.escape, species))
    prefixed = re.compile(f"({any_solver})_{_FOR_SOLVERS}", re.IGNORECASE)
    for_all = {key: key for key in given if not prefixed.match(key)}
    own = {
        key.removeprefix(prefix): key
        for key in given
        if prefixed.match(key) and key.startswith(prefix)
    }
    return for_all | own


class SolverOptions:
    """Of the solver with the prefix `name`. An option with no prefix is for every solver.

    With none, or with `solver = "lu"` and no choice of method, the solver is LU. Otherwise it
    starts from GMRES with PETSc's usual preconditioner.
    """

    def __init__(self, method: Method, species: Sequence[str], name: str) -> None:
        self.prefix, self.positive = f"{name}_", method.scheme.positive
        given = given_options(method, species)
        self._given_as = _options_for(self.prefix.lower(), given, species)
        self._unused = dict(self._given_as)  # those that PETSc has not read yet
        self._in_scenario = set(method.petsc)
        chosen = {bare: given[key] for bare, key in self._given_as.items()}
        names_method = "ksp_type" in chosen or "pc_type" in chosen
        self.direct = not chosen or (method.solver == "lu" and not names_method)
        self.values = (pivoting() if self.direct else _KRYLOV) | chosen
        if chosen.get("pc_type") == "lu":  # PETSc's own factors work on one rank only
            self.values = pivoting() | self.values

    def configure(self, solver: Any) -> None:
        """A KSP or a SNES."""
        solver.setOptionsPrefix(self.prefix)
        with self.applied():
            solver.setFromOptions()

    @contextmanager
    def applied(self) -> Iterator[None]:
        """PETSc reads some options only as it solves. Afterwards its database is as it was."""
        database = PETSc.Options(self.prefix)
        before = {name: database.getString(name, "") for name in self.values if name in database}
        for name, value in self.values.items():
            database[name] = value
        try:
            yield
        except PETSc.Error as error:
            if not self._given_as:
                raise
            raise InputError(
                f"method.petsc: PETSc refused these options ({_message_of(error)}); correct them"
            ) from None
        finally:
            for name in self.values:
                used = PETSc.Options().used(self.prefix + name)
                del database[name]
                if name in before:
                    database[name] = before[name] or None
                if used and name in self._given_as:
                    self._unused.pop(name, None)
                    PETSc.Options().hasName(self._given_as[name])  # so that -options_left knows

    def warn_of_unused(self) -> None:
        """After a solve."""
        while self._unused:
            _, key = self._unused.popitem()
            if key in self._in_scenario:
                warn(f"method.petsc.{key}: PETSc did not use this option; check its spelling")


def _message_of(error: Exception) -> str:
    """PETSc's words, without its traceback and the "[rank] " that starts each line."""
    lines = (line for line in str(error).splitlines() if " at /" not in line)
    return " ".join(line.partition("] ")[2] for line in lines).strip()


def solve(ksp: Any, b: Any, x: Any, options: SolverOptions) -> None:
    """Collective. `b` is scaled to 1, so that tolerances hold however rare a species is."""
    comm, A = ksp.comm.tompi4py(), ksp.getOperators()[0]
    size = float(global_max(comm, abs(b.array_r).max(initial=0)))
    if not math.isfinite(size + A.norm(PETSc.NormType.INFINITY)):
        raise BlowUp
    if not size:
        x.zeroEntries()
        return
    b.array[:] /= size
    x.array[:] /= size
    with SOLVE, options.applied():
        ksp.solve(b, x)
    options.warn_of_unused()
    reason = ksp.getConvergedReason()
    if reason < 0:
        if options.direct:
            raise BlowUp
        raise ComputationError(
            f"method.petsc: PETSc's solver stopped with reason {reason};"
            " choose a stronger one, or remove these options"
        )
    # Rounding in a Krylov method can give negative values; elimination cannot.
    if options.positive and not options.direct:
        _, lowest = x.min()
        if lowest < 0:
            _solve_by_lu(A, b, x)
    x.array[:] *= size


def _solve_by_lu(A: Any, b: Any, x: Any) -> None:
    options, ksp = Options(pivoting()), PETSc.KSP().create(A.comm)
    ksp.setOptionsPrefix(options.prefix)
    ksp.setOperators(A)
    ksp.setFromOptions()
    with SOLVE:
        ksp.solve(b, x)
    ksp.destroy()
    options.close()


@contextmanager
def logging(options: Mapping[str, str], comm: Comm) -> Iterator[None]:
    """`log_view` in a scenario prints after the run. With a viewer, PETSc uses that as it ends."""
    viewer = options.get("log_view", "false")
    if viewer != "false":
        PETSc.Log.begin()
    if viewer not in ("true", "false"):
        PETSc.Options()["log_view"] = viewer
    yield
    if viewer == "true":
        PETSc.Log.view(PETSc.Viewer.STDOUT(comm))
