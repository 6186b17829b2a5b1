"""Wires, tiles and converters. Only a run that has one of them imports this."""

from ._programmed import ProgrammedStage, StageSampler
from ._tile import RecordedTile
from ._tiled_stage import TiledStage

__all__ = ["ProgrammedStage", "RecordedTile", "StageSampler", "TiledStage"]
