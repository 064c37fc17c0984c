"""Results as labelled Datasets, and as files."""
