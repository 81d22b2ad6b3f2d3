"""A prediction as one SQL query."""
