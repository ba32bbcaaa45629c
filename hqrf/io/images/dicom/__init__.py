"""DICOM files, read through pydicom: from a header to frames, and from frames to volumes."""
