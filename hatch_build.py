"""A wheel has the four scripts as the package pcs_ref. An editable install uses them in place.

A top-level `channels` would collide with Django Channels and with users' own channels.py.
"""

from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class Package(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if version != "editable":
            build_data["force_include"].update(self.config["files"])
