"""The values that the model functions take as options."""
