"""Multi-atlas registration: a prior for each class in a new scan, from the labelled scans.

`prior.find_prior` holds the steps: describe the scan (`pyramid`, `descriptors`), find each atlas's
pose (`pose`), deform the best atlases (`deformation`), and let them vote (`fusion`).
"""
