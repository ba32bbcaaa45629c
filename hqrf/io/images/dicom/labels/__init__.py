"""Labels as DICOM objects: segmentations and RT structure sets."""
