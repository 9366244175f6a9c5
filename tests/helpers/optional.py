"""Packages that a machine may lack. A test that needs one is then skipped."""

import importlib.util

import numpy as np
import pytest

PACKAGES = "clarabel", "matplotlib", "optax", "polars", "pyarrow", "torch", "tqdm", "xarray"


def made_with(package, make):
    """A parameter of a test: `make(the package)`."""
    if importlib.util.find_spec(package) is None:
        return pytest.param(None, marks=pytest.mark.skip(reason=f"needs {package}"))
    return make(importlib.import_module(package))


def clarabel(curvature, cost, matrix, limits, equalities, gap, feasibility):
    """Minimise a quadratic where `matrix @ x <= limits`. The first so many hold with equality."""
    package = pytest.importorskip("clarabel")
    settings = package.DefaultSettings()
    settings.verbose, settings.tol_feas = False, feasibility
    settings.tol_gap_abs = settings.tol_gap_rel = gap
    cones = [package.ZeroConeT(equalities), package.NonnegativeConeT(len(limits) - equalities)]
    arrays = curvature.tocsc(), np.asarray(cost, float), matrix.tocsc(), limits
    return package.DefaultSolver(*arrays, cones, settings).solve()
