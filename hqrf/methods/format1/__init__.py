"""How cascades of format 1 predict. Frozen: edit nothing here that could change a mask.

This code cannot train. It holds only what the first release computed differently from the present
cascade, and shares the rest with later formats. The fixtures of format 1 test both.
"""
