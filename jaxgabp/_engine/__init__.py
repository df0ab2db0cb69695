"""From checked arguments to judged answers: the seam, the verdict and the derivatives."""
