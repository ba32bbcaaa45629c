"""How cascades of format 1 predict. Frozen: edit nothing here that could change a mask.

It cannot train, and holds only what the first release computed in another way than today's cascade.
The rest is code that later models run unchanged too. The fixtures of format 1 hold that in place.
"""
