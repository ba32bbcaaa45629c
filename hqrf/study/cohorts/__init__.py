"""Lists of cases: manifests, nnU-Net and Decathlon folders, and folders of scans."""
