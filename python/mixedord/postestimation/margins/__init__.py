"""Average predictions and marginal effects."""
