"""The log likelihood of a design, as a function of well-scaled parameters."""
