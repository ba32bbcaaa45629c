# The default method. Only 'data' is required; 'hqrf init' writes a config that lists every key.
# Relative paths start at this file's folder.
data: cases.csv        # your manifest, with the columns case, fat, water and labels
channels: [fat, water]
classes: {1: vertebra, 2: disc}
