"""A theory, or a limit, held against a simulation."""

from ._claims import claims_for, one_nmse, our_claims
from ._comparison import Comparison, Verdict, overall
from ._confirm import Candidate, Confirmation, Corrected, Limit, Outcome, confirm, corrected
from ._judge import DEFAULT_FALSE_ALARM, DEFAULT_TOLERANCE, Judge, check_rates
from ._report import Report
from ._samples import validate_samples
from ._validate import most_trials, report_on, run_for, validate

__all__ = [
    "DEFAULT_FALSE_ALARM", "DEFAULT_TOLERANCE", "Candidate", "Comparison", "Confirmation",
    "Corrected", "Judge", "Limit", "Outcome", "Report", "Verdict", "check_rates", "claims_for",
    "confirm", "corrected", "most_trials", "one_nmse", "our_claims", "overall", "report_on",
    "run_for", "validate", "validate_samples",
]  # fmt: skip
