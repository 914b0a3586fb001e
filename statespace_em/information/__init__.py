"""Information matrices, and the covariance of the estimates."""
