"""Compile the native kernels into ddjax/native/libddjax.so. The package's build runs this too."""

import importlib.util
import os
import platform
import shlex
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

SOURCE = Path(__file__).resolve().parents[1] / "ddjax" / "native"
LIBRARY = "libddjax.so"
FLAGS = ["-std=c++17", "-fPIC", "-pthread", "-fvisibility=hidden", "-fno-math-errno", "-DNDEBUG"]


def instruction_sets() -> dict[str, tuple[int, list[str]]]:
    """Lanes and flags by name. The portable set is linked first, so shared inline code is its."""
    sets: dict[str, tuple[int, list[str]]] = {"portable": (2, [])}
    if platform.machine().lower() in ("x86_64", "amd64"):
        sets["avx2"] = (4, ["-mavx2", "-mfma", "-mtune=skylake"])
        sets["avx512"] = (
            8,
            [
                "-mavx512f",
                "-mavx512dq",
                "-mfma",
                "-mtune=skylake-avx512",
                "-mprefer-vector-width=512",
            ],
        )
    return sets


def build(target: Path) -> None:
    """Raises OSError without a compiler, and CalledProcessError if it fails."""
    target.unlink(missing_ok=True)  # a kernel of older source must not outlive a failed build
    if sys.platform == "win32":
        # MSVC lacks GCC's vector types, and MinGW does not align the stack for AVX.
        raise OSError("the kernels need GCC or Clang on Linux or macOS; on Windows, use WSL")
    compiler = shlex.split(os.environ.get("CXX", "c++"))
    jaxlib = importlib.util.find_spec("jaxlib")
    if jaxlib is None or jaxlib.origin is None:
        raise FileNotFoundError("jaxlib, which has XLA's headers, is not installed")
    headers = Path(jaxlib.origin).parent / "include"
    units = {"ffi": ["-O1", "-isystem", str(headers), str(SOURCE / "ffi.cc")]}
    for name, (lanes, flags) in instruction_sets().items():
        names = [f"-DDDJAX_KERNELS={name}", f'-DDDJAX_NAME="{name}"', f"-DDDJAX_ISA=in_{name}"]
        optimise = ["-O3", "-ffp-contract=fast", f"-DDDJAX_LANES={lanes}"]
        units[name] = [*optimise, *flags, *names, str(SOURCE / "kernels.cc")]

    def run(*arguments: str) -> None:
        subprocess.run([*compiler, *FLAGS, *arguments], check=True)

    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        objects = {name: f"{folder}/{name}.o" for name in units}
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            list(pool.map(lambda name: run("-c", *units[name], "-o", objects[name]), units))
        run("-shared", *objects.values(), "-o", f"{folder}/{LIBRARY}")
        Path(folder, LIBRARY).replace(target)  # nobody can load half a library


if __name__ == "__main__":
    build(SOURCE / LIBRARY)
