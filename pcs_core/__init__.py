"""What the four scripts stand on. Private: the public names are those of `pcs_ref`.

This ground floor has constellations, links, batches, results and checks. The folders fast/,
truth/ and files/ stand on it, and not on each other.
"""

import sys
from importlib import import_module
from types import ModuleType


class _Moved(ModuleType):
    """Pickles name a function by its module. Those of release fc8f2bc look for these two here."""

    exact_rate = property(lambda _: import_module("pcs_ref").exact_rate)
    best_maxwell_boltzmann = property(lambda _: import_module("pcs_ref").best_maxwell_boltzmann)


sys.modules.update({it: _Moved(it) for it in ("pcs_core.quadrature", "pcs_core.optimization")})
