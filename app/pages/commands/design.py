"""The designed map, the densities under it, and its yield beside the others'."""

from ecotone.pages.blocks import Block, Maps, Table
from ecotone.pages.stored import Stored
from ecotone.results.atlas import XDMF, read_xdmf

ANSWER = "design.json"
_YIELDS = {
    "yield": "the design",
    "forward_yield": "the design, at the end of a plain run",
    "finer_yield": "the design, on a mesh twice as fine",
    "uniform_yield": "the best uniform effort",
    "scenario_yield": "the scenario as it stands",
    "open_yield": "no reserve",
    "unreached_yield": "a map whose steady state the start does not reach",
}


def blocks(stored: Stored) -> list[Block]:
    answer, (mesh, fields) = stored.answer, read_xdmf(stored.path / XDMF)
    (_, design), *densities = fields.items()
    title = "closed (1) or open (0)" if answer["reserve"] else f"effort on {answer['species']}"
    caption = "The design, and the densities that it leads to in the long run."
    shown = {title: design, **dict(densities)}
    rows = [
        {"with": label, f"long-run yield of {answer['species']}": answer[key]}
        for key, label in _YIELDS.items()
        if answer.get(key) is not None
    ]
    return [
        Maps("design.png", caption, mesh.points, mesh.cells, shown, answer["unit"]),
        Table(rows),
        Table([{"species": name, "mean density": mean} for name, mean in answer["means"].items()]),
    ]
