"""Bias, coverage and power. Usage: python tests/benchmarks/simulations.py STUDY [runs]

Without arguments it lists the studies. Run ``k`` of any study has the seed ``k``.
"""

import importlib
import pkgutil
import sys

import studies

STUDIES = {}
for module in pkgutil.iter_modules(studies.__path__):
    STUDIES |= importlib.import_module(f"studies.{module.name}").STUDIES

if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(f"Name a study: {', '.join(sorted(STUDIES))}.")
    STUDIES[sys.argv[1]](*map(int, sys.argv[2:]))
