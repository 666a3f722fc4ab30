"""Convex sets. A plural name is a family: many sets of one kind, stored as arrays."""

from feasibly.sets.affine import Affine
from feasibly.sets.ball import Ball
from feasibly.sets.balls import Balls
from feasibly.sets.box import Box
from feasibly.sets.cone import SecondOrderCone
from feasibly.sets.convex import ConvexSet, Projection
from feasibly.sets.dose import DoseVolume
from feasibly.sets.known import KnownFourier, KnownValues
from feasibly.sets.l1 import L1Ball, L21Ball
from feasibly.sets.level import LevelSet
from feasibly.sets.nuclear import NuclearBall
from feasibly.sets.patches import PatchBall
from feasibly.sets.periodogram import Periodogram
from feasibly.sets.preimage import Preimage
from feasibly.sets.semidefinite import PositiveSemidefinite
from feasibly.sets.simplex import Simplex
from feasibly.sets.slabs import Halfspaces, Hyperplanes, Slabs
from feasibly.sets.variation import TotalVariationBall

__all__ = [
    "Affine",
    "Ball",
    "Balls",
    "Box",
    "ConvexSet",
    "DoseVolume",
    "Halfspaces",
    "Hyperplanes",
    "KnownFourier",
    "KnownValues",
    "L1Ball",
    "L21Ball",
    "LevelSet",
    "NuclearBall",
    "PatchBall",
    "Periodogram",
    "PositiveSemidefinite",
    "Preimage",
    "Projection",
    "SecondOrderCone",
    "Simplex",
    "Slabs",
    "TotalVariationBall",
]
