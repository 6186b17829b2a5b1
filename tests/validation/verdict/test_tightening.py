"""The loop that matrices and networks share: optimise again until simulation confirms a limit."""

from types import SimpleNamespace

import pytest

from xbarmc.validation._verdict._confirm import tighten_until_confirmed


@pytest.mark.parametrize(
    ("misled_by", "least", "retries", "tried"),
    [
        (1, 0, 4, [8]),
        (4, 0, 4, [8, 4, 2]),
        (4, 3, 4, [8, 4]),
        (4, 5, 4, [8]),
        (64, 0, 2, [8, 4, 2]),
    ],
    ids=["met at once", "met later", "infeasible later", "infeasible at once", "out of retries"],
)
def test_it_returns_the_last_feasible_design_with_its_own_simulation(
    misled_by, least, retries, tried
):
    simulated = []

    def solve(limit):
        return SimpleNamespace(limit=limit, feasible=limit >= least)

    def simulate(best):
        simulated.append(best.limit)
        return misled_by * best.limit

    def halved(best, error):
        return best.limit / 2 if error > 8 else None

    best, error, limit = tighten_until_confirmed(solve(8), simulate, halved, solve, retries)
    assert simulated == tried
    assert (best.limit, error) == (tried[-1], misled_by * tried[-1])
    assert limit == (tried[-1] if len(tried) > 1 else None)
