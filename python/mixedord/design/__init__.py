"""From a formula and data to model matrices, weights and the survey design."""
