from pathlib import Path

from ecotone.scenarios.notebook import Notebook


def notebook(changes=None, quick=True):
    """For one part of a study. It keeps the claims, and writes no table or picture."""
    return Notebook(Path("study"), None, {"quick": quick, "changes": changes or {}}, fresh=True)


def claims_of(part, *arguments, changes=None):
    book = notebook(changes)
    part(book, *arguments)
    return {claim["result"]: claim for claim in book.claims}


def verdicts(claims):
    return [claim["verdict"] for claim in claims.values()]


def differing(answer):
    return [claim["result"] for claim in answer["claims"] if claim["verdict"] == "differs"]
