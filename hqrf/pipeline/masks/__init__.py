"""A folder of masks: its files, who made each, their classes and the verdicts on them."""
