"""Maximization of any objective with a gradient."""
