"""Simulated data sets."""

from .birth import birthweight
from .cohort import survival
from .families import siblings
from .paper import Simulation, simulate

__all__ = ["Simulation", "birthweight", "siblings", "simulate", "survival"]
