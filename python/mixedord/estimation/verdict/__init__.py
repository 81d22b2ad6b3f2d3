"""The verdict on a fit, apart from the optimizer: whether its maximum exists, is the only one, is
the highest, and rests on an accurate integral. docs/methods.md gives the methods."""
