"""Simulated data sets."""

from .birth import birthweight
from .paper import Simulation, simulate

__all__ = ["Simulation", "birthweight", "simulate"]
