"""How a matrix is stored, and how messages pass over it."""
