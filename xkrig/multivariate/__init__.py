"""Minimum/maximum autocorrelation factors, declustering and swaths."""
