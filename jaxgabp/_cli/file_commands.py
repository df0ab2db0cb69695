"""`jaxgabp solve` and `jaxgabp detect`."""

import argparse
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from jaxgabp._engine.reporting import ConvergenceWarning
from jaxgabp._files.errors import FileError
from jaxgabp._files.reading import read
from jaxgabp._files.writing import check_target, write_arrays
from jaxgabp._inference.least_squares import lstsq
from jaxgabp._inference.solve import solve
from jaxgabp._receiver.detection import detect
from jaxgabp._receiver.simulation import METHODS

NOT_CONVERGED = 3
_OUTPUTS = (".npy", ".npz", ".mat")


def run_solve(args: argparse.Namespace) -> int:
    """Solve a square system, or fit a rectangular one."""
    check_target(args.out, _OUTPUTS, (args.matrix, args.rhs))
    contents = read(args.matrix)
    J = _matrix(args.matrix, contents.need("J", "A", or_only=True))
    if args.rhs is not None:
        h = read(args.rhs).need("h", "b", "y", or_only=True)
    elif len(contents.arrays) == 1 or (h := contents.find("h", "b")) is None:
        print("No right-hand side was given, so it is all ones.", file=sys.stderr)
        h = np.ones(J.shape[-2], np.int8)
    h, as_columns = _vectors(args.rhs or args.matrix, h, J, args.vectors)
    if J.shape[-2] == J.shape[-1] and args.ridge is None:
        return _finish(args, args.matrix, as_columns, lambda **options: solve(J, h, **options))
    return _finish(
        args,
        args.matrix,
        as_columns,
        lambda **options: lstsq(J, h, ridge=args.ridge or 0.0, **options),
    )


def run_detect(args: argparse.Namespace) -> int:
    """Detect the frames in a file."""
    check_target(args.out, _OUTPUTS[1:], (args.frames,))
    contents = read(args.frames)
    S = _matrix(args.frames, contents.need("S", "H"))
    y, _ = _vectors(args.frames, contents.need("y"), S, args.vectors)
    noise_var = contents.find("noise_var") if args.noise_var is None else args.noise_var
    if noise_var is None:
        raise FileError(args.frames, "it holds no noise_var. Add one, or give --noise-var")
    if np.shape(noise_var) != y.shape[:-1]:
        noise_var = np.squeeze(noise_var)  # MATLAB has no scalars and no flat vectors.
    receiver = {
        name: getattr(args, name) for name in ("constellation", "soft", "demapping", "variances")
    }
    return _finish(
        args, args.frames, False, lambda **options: detect(S, y, noise_var, **receiver, **options)
    )


def _matrix(path: Path, matrix: Any) -> Any:
    if matrix.ndim < 2:
        raise FileError(path, f"expected a matrix, but the array has shape {matrix.shape}")
    return matrix


def _vectors(path: Path, given: Any, matrix: Any, layout: str | None) -> tuple[Any, bool]:
    """Bring vectors to the last axis. The second result says whether they were columns."""
    v, n = (
        np.atleast_1d(given.toarray() if scipy.sparse.issparse(given) else given),
        matrix.shape[-2],
    )
    if v.shape in ((n, 1), (1, n)):
        return v.ravel(), False
    if v.ndim > 2 and v.shape[-2:] == (n, 1):
        return v[..., 0], False
    if v.shape == (n, n) and layout is None and matrix.ndim == 2:
        raise FileError(
            path,
            f"the vectors of a {n} × {n} array could be its rows or its columns. Give --vectors",
        )
    as_columns = v.ndim == 2 and (layout == "columns" or (layout is None and v.shape[1] != n))
    if v.shape[0 if as_columns else -1] != n:
        raise FileError(
            path, f"the matrix has {n} rows, which does not fit vectors of shape {v.shape}"
        )
    return (v.T if as_columns else v), as_columns


def _finish(
    args: argparse.Namespace, source: Path, as_columns: bool, work: Callable[..., Any]
) -> int:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        try:
            result = work(
                method=METHODS[args.method],
                rtol=args.rtol,
                atol=args.atol,
                max_steps=args.max_steps,
            )
        except (TypeError, ValueError) as error:
            raise FileError(source, str(error)) from None
    arrays = {name: np.asarray(a) for name, a in vars(result).items() if a is not None}
    write_arrays(args.out, arrays | {"x": arrays["x"].T if as_columns else arrays["x"]})
    converged, residual = arrays["converged"], arrays["residual"]
    worst = (
        f"; the largest residual is {residual.max():.1e}"
        if np.isfinite(residual).all() and residual.size
        else ""
    )
    print(
        f"Wrote {args.out}: {converged.sum()} of {converged.size} converged "
        f"in {arrays['x'].dtype}{worst}."
    )
    failures = [w for w in caught if w.category is ConvergenceWarning]
    for failure in failures:
        print(f"jaxgabp: {source}: {failure.message}", file=sys.stderr)
    return NOT_CONVERGED if failures else 0
