"""From labels to a model: choosing scans, adopting masks, training and validating."""
