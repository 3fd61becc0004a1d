"""How transport T u changes with the densities in T, from UFL's derivative of its form."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ecotone.kernels.cache import compile_form
from ecotone.space.operators.movement.coefficients import Coefficients
from ecotone.space.operators.movement.crowding import Diffusion


class Sensitivities:
    """`cues` are the functions in `form` that hold a species, with its name."""

    def __init__(
        self, form: ufl.Form, coefficients: Coefficients, cues: Sequence[tuple[Any, str]]
    ) -> None:
        self.space = space = coefficients.space
        self._own = fem.Function(space.V)
        slope, self._put = coefficients.at_points()
        moved = ufl.action(form, self._own)

        def along(function: Any, direction: Any) -> Any:
            change = ufl.algorithms.expand_derivatives(ufl.derivative(moved, function, direction))
            return compile_form(change, space.comm)

        self._cues = [(name, along(function, space.u)) for function, name in cues]
        self._crowded = [
            (each, along(function, slope * space.u if isinstance(each, Diffusion) else space.u))
            for function, each in coefficients.crowded
        ]

    def __call__(self, u: np.ndarray) -> list[tuple[str, np.ndarray]]:
        space = self.space
        space.to_function(u, self._own)
        found = [(name, space.assemble_matrix(form)) for name, form in self._cues]
        for each, form in self._crowded:
            if isinstance(each, Diffusion):
                for name in each.names:
                    self._put(each.slope(name))
                    found.append((name, space.assemble_matrix(form)))
            else:  # its value at a node depends on the densities at that node alone
                values = space.assemble_matrix(form)
                columns = space.pattern.indices[: len(values)]
                found += [(name, values * each.slope(name)[columns]) for name in each.names]
        return found
