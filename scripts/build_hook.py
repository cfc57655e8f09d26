"""Hatch's build hook: add the native kernels to the wheel if they can be compiled."""

import runpy
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from packaging import tags


def platform_tag() -> str:
    """Of this machine, for which the kernels are compiled.

    On macOS, sysconfig tells what Python itself was built for: often both processors, or a version
    like 14.4, which no installer accepts in a tag.
    """
    if sys.platform == "darwin":
        return next(iter(tags.mac_platforms()))
    return sysconfig.get_platform().replace("-", "_").replace(".", "_")


class KernelHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        script = runpy.run_path(str(Path(self.root, "scripts", "build_kernel.py")))
        self.scratch = tempfile.TemporaryDirectory()
        editable = version == "editable"
        target = Path(script["SOURCE"] if editable else self.scratch.name, script["LIBRARY"])
        try:
            script["build"](target)
        except (OSError, subprocess.CalledProcessError) as error:
            self.app.display_warning(f"ddjax is built without its native solver: {error}")
            return
        if not editable:
            # The library uses no Python API, so one wheel serves every Python on this platform.
            build_data.update(pure_python=False, tag=f"py3-none-{platform_tag()}")
            build_data["force_include"][str(target)] = f"ddjax/native/{target.name}"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self.scratch.cleanup()
