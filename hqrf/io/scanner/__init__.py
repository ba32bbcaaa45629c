"""What scanners and archives export: DICOM, converted NIfTI, and the zip files around them."""
