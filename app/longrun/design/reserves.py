"""Which share of the habitat to close. Every design that is compared is wholly open or closed.

The best partial closure says roughly where. It is gathered into one piece, a few, or as many as
the width allows, and the borders of the best of those then move along the adjoint's gradient.
"""

import numpy as np

from ecotone.errors import InputError
from ecotone.longrun.design.ascent import Goal, ascend
from ecotone.longrun.design.distances import Distances
from ecotone.longrun.design.fishery import Fishery, Outcome
from ecotone.longrun.design.pieces import Pieces
from ecotone.progress import doing

_ROUGH = 1e-3  # of the yield: the gain at which the partial closure is good enough
_COUNTS, _POLISHED, _MOVES = 8, 3, 40  # numbers of pieces; how many are improved, and how often
_LLOYD = 30  # rounds in which the pieces spread out
_CHECKED = 6  # of the best designs, until one is reached from the start


def best_reserve(fishery: Fishery, goal: Goal, pieces: Pieces) -> tuple[Outcome, int]:
    """And the number of designs that were tried."""
    goal.share, distances = pieces.share, pieces.distances
    evenly = [fishery.settle(level + 0 * fishery.shares) for level in (pieces.share, 0.9, 1.0)]
    start = next((each for each in evenly if each.harvest > 0), evenly[-1])
    partial = ascend(fishery, goal, start, 1.0, 1.0, _ROUGH)[0]
    most = max(1, int(pieces.share / pieces.smallest))
    counts = sorted({*np.geomspace(1, most, _COUNTS).round().astype(int), max(1, most - 1)})
    worths = [partial.values + _pull(fishery, goal, partial, fishery.shares) / 100]
    worths += [
        _near_seeds(fishery, distances, partial.values, count) / pieces.radius for count in counts
    ]
    tried: dict[bytes, Outcome] = {}

    def trial(worth: np.ndarray, near: Outcome) -> Outcome | None:
        if (values := pieces.carved(worth)) is None:
            return None
        if (key := values.tobytes()) not in tried:
            tried[key] = fishery.settle(values, near)
            tick()
        return tried[key]

    with doing("Trying reserves") as tick:
        for worth in worths:
            trial(worth, partial)
        if not tried:
            raise InputError(
                "--reserve: no pieces of this width add up to that share; lower --patch,"
                " or use a finer mesh"
            )
        for best in sorted(tried.values(), key=goal.rank, reverse=True)[:_POLISHED]:
            stride = max(pieces.radius, pieces.spacing)
            for _ in range(_MOVES):
                depth = _depth(distances, fishery.sites, best.values[fishery.tied] > 0) / stride
                border = fishery.shares * np.exp(-np.abs(depth))
                found = trial(_pull(fishery, goal, best, border) + depth, best)
                if found and goal.rank(found) > goal.rank(best):
                    best, stride = found, 1.5 * stride
                elif (stride := stride / 2) < pieces.spacing / 4:
                    break
        reached = []
        for each in sorted(tried.values(), key=goal.rank, reverse=True)[:_CHECKED]:
            reached.append(fishery.settle(each.values))
            if goal.borne_out(reached[-1], each):
                break
    return max(reached, key=goal.rank), len(tried)


def _pull(fishery: Fishery, goal: Goal, at: Outcome, weights: np.ndarray) -> np.ndarray:
    """What closing each place would gain, in standard deviations under these `weights`."""
    gain = goal.merit(fishery, at)[1] / fishery.shares
    gain = (gain - np.average(gain, weights=weights))[fishery.tied]
    return np.asarray(gain / (np.sqrt(np.average(gain**2, weights=weights)) + 1e-300))


def _depth(distances: Distances, sites: np.ndarray, closed: np.ndarray) -> np.ndarray:
    """The distance to the other side of the border, which is negative outside."""
    depth = np.zeros(len(sites))
    if closed.all():
        return depth
    for side, sign in ((closed, 1), (~closed, -1)):
        depth[side] = sign * distances.nearest(sites[~side], sites[side])[0]
    return depth


def _near_seeds(
    fishery: Fishery, distances: Distances, partial: np.ndarray, count: int
) -> np.ndarray:
    """Minus the distance to so many seeds, spread by Lloyd's method as the closure is."""
    sites, dimension = fishery.sites, fishery.space.dimension
    partial = np.round(partial, 2) + 1e-2
    order = np.lexsort(distances.unrolled(sites, fishery.shares * partial).T)
    amounts = np.cumsum((fishery.shares * partial)[order])
    seeds = sites[order[amounts.searchsorted(amounts[-1] * (np.arange(count) + 0.501) / count)]]
    weights = fishery.shares * partial ** (1 + 2 / dimension)  # seeds crowd by a lower power
    for _ in range(_LLOYD):
        gaps, owners = distances.nearest(seeds, sites)
        places = seeds[owners] + distances.offsets(seeds[owners], sites)  # on their seed's side
        sums = np.array([np.bincount(owners, weights * w) for w in (1, *places.T)]).T
        seeds = (sums[:, 1:] / (sums[:, :1] + 1e-300))[sums[:, 0] > 0]
    return np.asarray(-gaps)
