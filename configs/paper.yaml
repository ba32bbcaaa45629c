# The published method, with the hyperparameters of the paper's table.
# They are also the defaults of 'method: paper'. Relative paths start at this file's folder.
data: cases.csv        # your manifest, with the columns case, fat, water and labels
channels: [fat, water]
method: paper
refine: none           # graph adds the random walkers and the hierarchical CRF
seed: 0

paper:
  layers: 5
  depth: 4                                   # d1
  min_impurity: 0.001                        # g
  penalties: [0.15, 0.38, 0.52, 0.27, 0.18]  # λ5 … λ1
