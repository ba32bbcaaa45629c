"""Multi-atlas registration: where the labelled scans say that each class lies in a new one."""
