"""How cascades of format 1 predict. Frozen: edit nothing here that could change a mask.

It cannot train. From the rest of hqrf it takes only code that later models run unchanged too,
such as the filters, the pyramid and the clean-up. The fixtures of format 1 hold that in place.
"""
