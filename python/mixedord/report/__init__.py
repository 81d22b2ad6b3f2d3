"""A fit's tables, stored results and plots."""
