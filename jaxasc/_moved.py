"""Pickles name the module that held each class or function. Let the old names find today's."""

import importlib
import sys

_MOVED = {
    "_budget": "_solvers.budget",
    "_labels": "_inputs.labels",
    "_objectives.sum": "_objectives.base",
    "_solve": "_solvers.nested",
    "_storage": "_solvers",
    "_storage.battery": "_solvers.battery",
    "_storage.solve": "_solvers.storage",
}

for _old, _new in _MOVED.items():
    sys.modules[f"jaxasc.{_old}"] = importlib.import_module(f"jaxasc.{_new}")
