"""The habitat and its data, as they were read."""

from ecotone.pages.blocks import Block, Picture, Table
from ecotone.pages.stored import Stored

ANSWER = "check.json"


def blocks(stored: Stored) -> list[Block]:
    answer = stored.answer
    picture = Picture("habitat.png", "The habitat and its data, as they were read.")
    shown: list[Block] = [picture] * (stored.path / "habitat.png").exists()
    if not answer:  # an old folder has only the picture
        return shown
    size = ("", "length", "area", "volume")[answer["dimension"]]
    facts = {size: answer["measure"], "cells": f"{answer['cells']:,}"} if size else {}
    facts |= {
        "unknowns": f"{answer['unknowns']:,}",
        "steps": f"{answer['steps']:,}" if answer["steps"] else "chosen as it runs",
        "disk": f"{answer['disk_bytes'] / 1e6:,.1f} MB",
    }
    return [
        *shown,
        Table([facts]),
        Table([{"data": name} | summary for name, summary in answer["data"].items()]),
        Table([{"region": name, size: part} for name, part in answer["regions"].items()]),
    ]
