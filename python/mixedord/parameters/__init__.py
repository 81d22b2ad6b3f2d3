"""The maps between the free, standardized, kernel and reported parameters."""
