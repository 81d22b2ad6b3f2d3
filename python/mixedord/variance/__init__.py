"""The covariance of the estimates: from scores, from refits, or from a survey's design."""
