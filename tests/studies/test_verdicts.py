"""Each study at its published size gives the verdicts that the manual lists."""

import pytest

import ecotone
from studies.books import differing

# The number of claims, and those that differ.
VERDICTS = {
    "mohebujjaman-figures": (10, ["Figure 4.2a-c"]),
    "adan": (19, ["Figure 4a", "Figure 4c", "Figure 4d", "Figure 9"]),
    "garvie-tables": (6, []),
    "garvie-1d": (4, []),
    "bauer": (8, ["Section 2.4, cases 3 and 4"]),
    "armstrong": (16, []),
    "coexistence-window": (2, ["Theorem 4, equal diffusion"]),
    "three-species-rates": (2, ["Figure 4.3c"]),
    "reserve-width": (1, []),
    "neubert": (2, []),
}


@pytest.mark.full
@pytest.mark.parametrize("study", VERDICTS)
def test_the_verdicts(study):
    answer = ecotone.reproduce(study, "out")
    assert (len(answer["claims"]), differing(answer)) == VERDICTS[study]
