"""A study: what the paper says beside what was computed, then its tables and pictures."""

from typing import Any

from ecotone.pages.blocks import Block, Heading, Link, Picture, Table
from ecotone.pages.stored import Stored

ANSWER = "study.json"


def blocks(stored: Stored) -> list[Block]:
    answer = stored.answer
    stored.command = answer.get("command", "")
    if "contents" not in answer:  # a study from before they were listed
        files = sorted(stored.folder.written)
        answer["contents"] = [{"picture": n, "caption": n} for n in files if n.endswith(".png")]
        answer["contents"] += [{"table": n, "heading": n} for n in files if n.endswith(".csv")]
        agree = [claim["verdict"] == "agrees" for claim in answer["claims"]]
        answer["sentence"] = f"{sum(agree)} of {len(agree)} claims agree."
        answer["warnings"] = ["This is a quick run."] * answer["quick"]
    shown: list[Block] = [Table(answer.get("claims", []))]
    for item in answer["contents"]:
        shown += _entry(stored, item)
    return shown


def _entry(stored: Stored, item: Any) -> list[Block]:
    match item:
        case {"picture": name, "caption": caption}:
            return [Picture(name, caption)]
        case {"table": name, "heading": heading}:
            return [Heading(heading), Table(stored.rows(name))]
        case {"studies": rows}:
            return [Table([row | {"study": Link(*row["study"])} for row in rows])]
    return [item]
