"""Build results as CF Datasets, and write them to files."""
