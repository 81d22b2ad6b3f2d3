"""Posterior sampling from the likelihood of a finished fit."""
