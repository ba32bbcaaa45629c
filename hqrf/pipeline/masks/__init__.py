"""A folder of masks: its files, who made each, their classes, verdicts, labels and adoption."""
