"""The default method: registered atlases, then boosted quadratic trees from coarse cells to voxels.

Start with `forest.py` for prediction, and with `training.py` for training. The terms:

- A *cell* is a block of voxels. A *layer* classifies the cells of one size.
- The *prior* is the vote of the *atlases*, which are registered training scans. The trees see only
  the region of interest (*ROI*) around it.
- A layer *inherits* the probabilities of the layer before, and revises only the *band* of cells in
  which those are uncertain.
- A *booster* is one sequence of boosted trees. A class's *ensemble* averages several.
- A result is *out of bag* if it comes from trees and atlases that never saw the scan's subject.
"""
