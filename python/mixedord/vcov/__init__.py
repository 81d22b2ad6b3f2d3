"""The covariance matrix of the estimates: sandwiches, resampling and survey variances."""
