"""From a config's labelled cases to a model."""
