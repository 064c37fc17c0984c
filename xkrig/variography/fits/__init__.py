"""Fits to binned variograms, and to the samples by likelihood."""
