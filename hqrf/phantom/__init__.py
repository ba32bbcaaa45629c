"""A synthetic fat-water scan of a torso, with the paper's eight classes."""

from hqrf.phantom.scan import DEFAULT_SHAPE, Phantom, make_phantom
from hqrf.phantom.tissues import CLASSES

__all__ = ["CLASSES", "DEFAULT_SHAPE", "Phantom", "make_phantom"]
