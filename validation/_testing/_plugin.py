"""The pytest plugin. It loads in every test suite, so it imports nothing heavy."""

from __future__ import annotations

from collections import Counter
from collections.abc import Generator
from typing import Any

import pytest

from .session import SESSIONS, Session


def pytest_addoption(parser: pytest.Parser) -> None:
    add = parser.getgroup("xbarmc", "memristor crossbar validation").addoption
    add(
        "--xbarmc-seed",
        default="0",
        metavar="N",
        help="the seed of assert_agrees and of the xbarmc_seed fixture (default: 0)",
    )
    add(
        "--xbarmc-tolerance",
        type=float,
        metavar="X",
        help="the precision of assert_agrees: the relative error a pass excludes (default: 0.02)",
    )


def pytest_configure(config: pytest.Config) -> None:
    seed, tolerance = config.getoption("xbarmc_seed"), config.getoption("xbarmc_tolerance")
    if not (seed.isdecimal() and len(seed) <= 38):
        raise pytest.UsageError(f"--xbarmc-seed must be a whole number below 1e38, not {seed!r}")
    if tolerance is not None and not 0 < tolerance < 1:
        raise pytest.UsageError(
            f"--xbarmc-tolerance must lie between 0 and 1, as in 0.02 for 2%, not {tolerance:g}"
        )
    SESSIONS.append(Session(int(seed), tolerance))
    config.add_cleanup(SESSIONS.pop)  # type: ignore[arg-type]
    config.pluginmanager.register(_Summary(SESSIONS[-1]), "xbarmc-summary")


@pytest.fixture(scope="session")
def xbarmc_seed() -> int:
    """The value of --xbarmc-seed, for your own simulator or for `simulate`."""
    return SESSIONS[-1].seed


class _Summary:
    """Adds up what `assert_agrees` did. The counts travel on test reports, as xdist needs."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._totals: Counter[str] = Counter()

    # The older kind of wrapper, since pluggy 1.0 knows no other.
    @pytest.hookimpl(hookwrapper=True)
    def pytest_runtest_makereport(self) -> Generator[None, Any, None]:
        outcome = yield
        if self._session.counts and outcome.excinfo is None:
            vars(outcome.get_result())["xbarmc"] = dict(self._session.counts)
            self._session.counts.clear()

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        self._totals.update(getattr(report, "xbarmc", {}))

    def pytest_terminal_summary(self, terminalreporter: pytest.TerminalReporter) -> None:
        totals = self._totals
        if totals["checks"]:
            terminalreporter.write_line(
                f"xbarmc: seed {self._session.seed}, checks {totals['checks']:,} "
                f"(agree {totals['agrees']:,}, disagree {totals['disagrees']:,}, "
                f"inconclusive {totals['inconclusive']:,}), trials {totals['trials']:,}, "
                f"suspicions cleared {totals['cleared']:,}"
            )
