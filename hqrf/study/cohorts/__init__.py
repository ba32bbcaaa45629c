"""Lists of cases: manifests, and nnU-Net and Decathlon folders."""
