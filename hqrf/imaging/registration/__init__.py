"""Multi-atlas registration: where the labelled scans say that each class lies in a new one.

`prior.find_prior` holds the steps: describe the scan (`pyramid`, `descriptors`), find each atlas's
pose (`pose`), deform the best atlases (`deformation`), and let them vote (`fusion`).
"""
