"""How far a long calculation is, for whoever listens to the logger pcs_ref.progress at DEBUG."""

import logging

report = logging.getLogger("pcs_ref.progress").debug
