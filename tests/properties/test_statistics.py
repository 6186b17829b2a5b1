"""Moments and confidence intervals are SciPy's, and so neither too narrow nor too wide."""

import numpy as np
import pytest
from scipy import stats
from support import A, B, close

from xbarmc.simulator import Hardware, Network, baseline, map_network, simulate, simulate_network
from xbarmc.validation import validate_samples


def test_moments_are_merged_exactly_over_blocks_that_differ():
    """Blocks of like chips have nearly equal means, which hides the terms between them."""
    growing = np.linspace(1, 9, 1100)
    errors = 1e-3 * np.random.default_rng(0).normal(growing[:, None], 1, (len(growing), 2))
    watts = 1e-6 * growing**3
    run = validate_samples(baseline(A), B, np.dot(B, A) + errors, power_tia=watts).run
    for found, chips in ((run.mse, np.square(errors).sum(axis=1)), (run.power.tia, watts)):
        wanted = chips.mean(), stats.sem(chips), stats.skew(chips), stats.kurtosis(chips) + 3
        assert (found.mean, found.stderr, found.skewness, found.kurtosis) == close(wanted)
    assert run.power.total is None


@pytest.mark.parametrize("confidence", [0.8, 0.95])
def test_a_yields_interval_is_clopper_pearsons(confidence):
    run = simulate(baseline(A), B, trials=40, keep_outputs=True)
    errors = np.sort(np.square(run.outputs - np.dot(B, A)).sum(axis=1))
    good = 5 + int(np.argmax(errors[5:35] / errors[4:34]))
    found = run.chips.yield_at(mse=errors[good - 1 : good + 1].mean(), confidence=confidence)
    assert found == close((good / 40, *stats.binomtest(good, 40).proportion_ci(confidence)))


def test_an_accuracys_intervals_are_students_and_clopper_pearsons():
    from network_cases import nn, seeded

    module, inputs = seeded(lambda: nn.Linear(6, 5), 60, 6)
    design = map_network(Network(module, inputs), Hardware(stuck=0.2))
    accuracy = simulate_network(design, inputs, trials=12).accuracy
    chips = np.repeat(*accuracy.histogram())
    assert accuracy.interval == close(stats.ttest_1samp(chips, 0).confidence_interval(0.95))
    good = int(np.sum(chips >= np.median(chips)))
    wanted = good / 12, *stats.binomtest(good, 12).proportion_ci(0.95)
    assert accuracy.yield_at(np.median(chips)) == close(wanted)
