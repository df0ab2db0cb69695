"""Junction trees: exact GaBP between cliques, which is multifrontal Cholesky factorisation."""
