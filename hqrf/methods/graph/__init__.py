"""Refinement on graphs: a random walker within each layer, and a random field across them."""

from hqrf.methods.graph.layers import LayerSamples, refine_layers
from hqrf.methods.graph.voxels import refine_voxels

__all__ = ["LayerSamples", "refine_layers", "refine_voxels"]
