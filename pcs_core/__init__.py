"""What the four scripts stand on. Private: the public names are those of `pcs_ref`.

The base modules here have constellations, links, batches, results and checks. The folders fast/,
truth/, files/ and measured/ import those, and not each other.
"""

import logging
import sys
from importlib import import_module

progress = logging.getLogger("pcs_ref.progress")  # tells at the level DEBUG how far a long call is


def same_as_in_package(script: str) -> None:
    """Make `import channels`, in a checkout, give pcs_ref.channels and not a second copy."""
    if "." not in script:
        sys.modules[script] = import_module(f"pcs_ref.{script}")
