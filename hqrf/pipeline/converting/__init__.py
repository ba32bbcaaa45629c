"""Masks in the forms that other people's programs take: BIDS and DICOM."""
