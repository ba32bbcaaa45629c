"""What a scanner or an archive exports: many studies, as DICOM or as converted NIfTI."""
