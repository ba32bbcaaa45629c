"""Segment 3-D fat-water MR scans on a CPU.

Each command is a function of the same name here, and `load_model` applies a model to images in
memory. A function's module is imported when it is first used, so ``import hqrf`` is quick.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
