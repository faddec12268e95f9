"""How the four scripts are one package, in a checkout as in the wheel.

The wheel has them as pcs_ref/__init__.py, pcs_ref/channels.py and so on; see hatch_build.py. In a
checkout they lie side by side, so that each can be run as it is. There pcs_ref.py sets a
`__path__`, which lets Python take it for a package. That path is empty, or all else in the
checkout would import a second time under pcs_ref. A finder supplies the three other scripts.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import spec_from_file_location
from os.path import basename, dirname, join

_MODULES = ("pcs_ref.channels", "pcs_ref.demappers", "pcs_ref.blahut_arimoto")


class _Finder:
    def __init__(self, checkout: str) -> None:
        self.checkout = checkout

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name not in _MODULES:
            return None
        return spec_from_file_location(name, join(self.checkout, name.split(".")[1] + ".py"))


def package_path(file: str) -> list[str]:
    """The `__path__` of pcs_ref, whose source is in this file."""
    if basename(file).startswith("__init__."):
        return [dirname(file)]
    sys.meta_path.append(_Finder(dirname(file)))
    return []


def same_as_in_package(script: str) -> None:
    """Make `import channels`, in a checkout, give pcs_ref.channels and not a second copy."""
    if "." not in script:
        sys.modules[script] = import_module(f"pcs_ref.{script}")
