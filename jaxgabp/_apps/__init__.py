"""What is built on the solver: least squares, variances, detection, learning and simulation."""
