"""Synthetic fat-water scans: a torso with the paper's eight classes, and a pair of thighs."""

from hqrf.phantom.legs import LEG_CLASSES
from hqrf.phantom.scan import DEFAULT_SHAPE, Phantom, make_leg_phantom, make_phantom
from hqrf.phantom.tissues import CLASSES

__all__ = ["CLASSES", "DEFAULT_SHAPE", "LEG_CLASSES", "Phantom", "make_leg_phantom", "make_phantom"]
