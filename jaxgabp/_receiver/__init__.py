"""Multi-user detection, and its error rates."""
