"""Empirical variograms, and models fitted to them or to the samples."""
