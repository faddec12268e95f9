"""What the four scripts stand on. Private: the public names are those of `pcs_ref`.

The base modules here have constellations, links, batches, results and checks. The folders fast/,
truth/, files/ and measured/ import those, and not each other.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

# Pickles name a function by its module. Those of earlier releases look for these public functions
# in modules that are gone.
_MOVED = {
    "pcs_core.quadrature": "pcs_ref.exact_rate",
    "pcs_core.optimization": "pcs_ref.best_maxwell_boltzmann",
    "pcs_core.measurement": "pcs_ref.llr_rates",
    "pcs_oracle._result": "pcs_oracle.check_result",
}


class _OldModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        package, function = _MOVED[self.__name__].split(".")
        if name != function:
            raise AttributeError(name)
        return getattr(import_module(package), name)


sys.modules.update({name: _OldModule(name) for name in _MOVED})
