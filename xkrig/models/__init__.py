"""Variogram models: families, sums, coregionalizations and their JSON."""
