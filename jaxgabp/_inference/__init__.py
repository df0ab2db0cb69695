"""What can be asked of a Gaussian model: its mean, variances, determinant and samples."""
