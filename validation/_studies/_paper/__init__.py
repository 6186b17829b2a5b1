"""The paper's numerical results, redone over many random draws."""

from ._reproduce import Reproduction, reproduce_paper

__all__ = ["Reproduction", "reproduce_paper"]
