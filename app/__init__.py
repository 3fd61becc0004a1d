"""Ecotone: spatial population dynamics.

Names are imported when first used, so that reading a scenario does not start MPI.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ecotone.errors import ComputationError, EcotoneWarning, InputError, Interrupted
from ecotone.launcher import prepare_for_mpi
from ecotone.version import VERSION as __version__

if TYPE_CHECKING:
    from ecotone.forms.model import Key, Model, Term
    from ecotone.forms.reaction import Reaction
    from ecotone.forms.step import Scheme, Step
    from ecotone.inputs.plugins import load_plugin
    from ecotone.inputs.scenario import Scenario, load
    from ecotone.pages.notebook import Result, open_run
    from ecotone.pages.report import report
    from ecotone.questions.analyse import analyse
    from ecotone.questions.branch import branch
    from ecotone.questions.check import check
    from ecotone.questions.converge import converge
    from ecotone.questions.design import design
    from ecotone.questions.fit import fit
    from ecotone.questions.forms import weak_forms, written_forms
    from ecotone.questions.optimise import optimise
    from ecotone.questions.risk import risk
    from ecotone.questions.run import run
    from ecotone.questions.sweep import sweep
    from ecotone.questions.threshold import threshold
    from ecotone.results.export import export
    from ecotone.scenarios import reproduce

__all__ = [
    "ComputationError",
    "EcotoneWarning",
    "InputError",
    "Interrupted",
    "Key",
    "Model",
    "Reaction",
    "Result",
    "Scenario",
    "Scheme",
    "Step",
    "Term",
    "__version__",
    "analyse",
    "branch",
    "check",
    "converge",
    "design",
    "export",
    "fit",
    "load",
    "load_plugin",
    "open_run",
    "optimise",
    "report",
    "reproduce",
    "risk",
    "run",
    "sweep",
    "threshold",
    "weak_forms",
    "written_forms",
]

_QUESTIONS = (
    "analyse", "branch", "converge", "design", "fit", "optimise", "risk", "run", "sweep",
    "threshold",
)  # fmt: skip
_COMPUTING = {*_QUESTIONS, "reproduce", "weak_forms", "written_forms"}
_HOMES = {name: f"questions.{name}" for name in (*_QUESTIONS, "check")} | {
    "Key": "forms.model",
    "Model": "forms.model",
    "Reaction": "forms.reaction",
    "Result": "pages.notebook",
    "Scheme": "forms.step",
    "Step": "forms.step",
    "Term": "forms.model",
    "load_plugin": "inputs.plugins",
    "weak_forms": "questions.forms",
    "written_forms": "questions.forms",
    "Scenario": "inputs.scenario",
    "export": "results.export",
    "load": "inputs.scenario",
    "open_run": "pages.notebook",
    "report": "pages.report",
    "reproduce": "scenarios",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ecotone' has no attribute '{name}'")
    try:
        if name in _COMPUTING:
            prepare_for_mpi()
            import_module("mpi4py.MPI")  # some builds of PETSc find libmpi only through it
            _require_doubles()
        return getattr(import_module(f"ecotone.{_HOMES[name]}"), name)
    except ModuleNotFoundError as error:
        if error.name not in ("basix", "dolfinx", "mpi4py", "petsc4py", "slepc4py", "ufl"):
            raise
        raise ComputationError(
            f"DOLFINx 0.11 is needed, and {error.name} is not installed. In Ecotone's folder,"
            " run: pip install '.[binary]'"
        ) from None


def _require_doubles() -> None:
    """The compiled loops share their arrays with PETSc and DOLFINx."""
    kinds = import_module("petsc4py.PETSc").ScalarType, import_module("dolfinx").default_scalar_type
    if other := {kind.__name__ for kind in kinds} - {"float64"}:
        raise ComputationError(
            f"this PETSc or DOLFINx computes in {min(other)}, and Ecotone needs real numbers in"
            " double precision. Use such a build: in the official image, `source dolfinx-real-mode`"
        )


def __dir__() -> list[str]:
    return __all__
