"""What commands write and read again: folders of masks, adopted labels, verdicts and tables."""
