"""The optimiser's answer."""

from dataclasses import dataclass, field

from ...simulator._design import Design
from .._predict import Prediction


@dataclass(frozen=True, eq=False, kw_only=True)
class Optimum:
    """The best design of one scheme, or why there is none.

    Attributes:
        design: Ready for `simulate`, `validate` and `save_design`. None if the request is
            infeasible, and so are `power`, `nmse`, `rank`, `replicas` and `prediction`.
        proven: Whether no design of this scheme is better by more than one part in 10⁶; for an
            infeasible request, whether there is certainly none. Otherwise the search was local.
        checked: Whether an exact theory of this hardware gave `power` and `nmse`. If not, only a
            simulation can tell whether the design meets the limit: see `validation.confirm`.
        lower_bound: A power in watts that no design within the NMSE limit can go below, where
            one is known.
        least_nmse, least_power: For an infeasible request, the limit that could be met.
        held_out_nmse: The design's NMSE on the held-out inputs.
        notes: What else to know, in sentences.
    """

    scheme: str
    proven: bool
    checked: bool
    design: Design | None = None
    prediction: Prediction | None = field(default=None, repr=False)
    lower_bound: float | None = None
    least_nmse: float | None = None
    least_power: float | None = None
    held_out_nmse: float | None = None
    notes: tuple[str, ...] = ()

    @property
    def feasible(self) -> bool:
        """Whether a design within the limit was found."""
        return self.design is not None

    @property
    def power(self) -> float | None:
        """The mean total power in watts. `prediction.power` has its parts."""
        return None if self.prediction is None else self.prediction.power.total

    @property
    def nmse(self) -> float | None:
        """The NMSE on the inputs that the design was optimised for."""
        return None if self.prediction is None else self.prediction.nmse

    @property
    def rank(self) -> int | None:
        """The rank k, or None for the baseline."""
        return None if self.design is None else self.design.rank

    @property
    def replicas(self) -> tuple[int, ...] | None:
        """Each stage's replica count."""
        return None if self.design is None else self.design.replicas

    @property
    def status(self) -> str:
        """`proven` and `checked` in one word: "proven", "local" or "unchecked"."""
        return "proven" if self.proven else "local" if self.checked else "unchecked"

    def __repr__(self) -> str:
        if self.design is None:
            return f"<Optimum {self.scheme}: {self.notes[0]}>"
        shape = "" if self.rank is None else f", rank {self.rank}, replicas {self.replicas}"
        figures = f"{self.power:.4g} W at NMSE {self.nmse:.4g}"
        return f"<Optimum {self.scheme}: {figures}{shape}, {self.status}>"
