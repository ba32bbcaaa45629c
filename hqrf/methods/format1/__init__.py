"""How models of format 1 predict. Frozen: edit nothing here that could change a mask.

It cannot train. From the rest of hqrf it takes only what has one right answer, such as a Gaussian
blur or the path of a sample through a tree, and the published method's features. The fixtures of
format 1 hold those in place too.
"""
