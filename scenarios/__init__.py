"""Bundled scenarios, and the studies that reproduce five papers with them."""

from collections.abc import Callable, Mapping
from os import PathLike
from typing import Any, NamedTuple


class Study(NamedTuple):
    title: str
    home: str  # module:function, imported only when it runs


STUDIES = {
    "mohebujjaman-tables": Study("Mohebujjaman et al., Tables 4.2 to 4.7", "mohebujjaman:tables"),
    "mohebujjaman-figures": Study(
        "Mohebujjaman et al., Figures 4.1 to 4.4", "mohebujjaman_figures:figures"
    ),
    "cost": Study("Error against seconds, decoupled beside coupled", "cost:comparison"),
    "adan": Study("Adan et al., Experiments 1 to 4", "adan:experiments"),
    "adan-theory": Study(
        "Adan et al., their threshold, Lemmas 11 to 13 and stocking", "adan_theory:claims"
    ),
    "garvie-tables": Study("Garvie and Trenchea, Tables 1 and 2", "garvie:tables"),
    "garvie-1d": Study("Garvie and Trenchea, Figure 1", "garvie:line"),
    "garvie-2d": Study("Garvie and Trenchea, Figure 2 and their two schemes", "garvie:plane"),
    "bauer": Study("Bauer and Gifford, Figures 1 to 4 and their theorems", "bauer:cases"),
    "armstrong": Study("Armstrong and Han's claims, and the scheme (5)-(6)", "armstrong:claims"),
    "coexistence-window": Study(
        "Where Adan et al.'s two species truly coexist", "questions:window"
    ),
    "three-species-rates": Study(
        "Harvests that keep all three species of Test 4", "questions:rates"
    ),
    "reserve-width": Study("The best width of a central reserve", "questions:reserve"),
    "neubert": Study("Neubert's best map of effort", "neubert:effort"),
}


def reproduce(
    study: str,
    out: str | PathLike[str],
    *,
    quick: bool = False,
    changes: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: Callable[[float, float], None] | None = None,
) -> dict[str, Any]:
    """Compute a study, or "all", in a folder of its name under `out`. Finished ones are skipped.

    `changes` apply to every scenario that it runs. Returns the `claims` with their verdicts.
    """
    from ecotone.scenarios.notebook import carry_out

    return carry_out(study, out, quick, dict(changes or {}), overwrite, progress)
