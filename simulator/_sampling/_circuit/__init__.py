"""Stages as they are built, with tiles, wires and converters, for a plan or for kept chips."""

from ._programmed import ProgrammedStage, StageSampler
from ._tile import RecordedTile
from ._tiled_stage import TiledStage

__all__ = ["ProgrammedStage", "RecordedTile", "StageSampler", "TiledStage"]
