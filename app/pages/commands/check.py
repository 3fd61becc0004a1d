"""The habitat and its data, as they were read."""

from ecotone.pages.blocks import Block, Picture, Table
from ecotone.pages.stored import Stored

ANSWER = "check.json"


def blocks(stored: Stored) -> list[Block]:
    answer = stored.answer
    picture = Picture("habitat.png", "The habitat and its data, as they were read.")
    return [
        *[picture] * (stored.path / "habitat.png").exists(),
        Table([{"data": name} | summary for name, summary in answer["data"].items()]),
        Table([{"region": name, "size": size} for name, size in answer["regions"].items()]),
    ]
