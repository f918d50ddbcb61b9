"""Building CUDA source, unmodified, into a library for the host."""

import ctypes
import functools
import re
import subprocess
import tempfile
from pathlib import Path

ORDERS = ("forward", "backward", "shuffled")
PARTS = 48  # as in host.h
SANITIZERS = ("-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-O0")

_KERNEL = re.compile(r'extern "C" __global__ void (?:__launch_bounds__\(.*?\)\s*)?(\w+)\(([^)]*)\)')


def signatures(code):
    """For each kernel, the C type of each parameter."""
    return {
        name: [" ".join(parameter.split()[:-1]) for parameter in parameters.split(",")]
        for name, parameters in _KERNEL.findall(code)
    }


def _launcher(name, types):
    arguments = ", ".join(f"*({kind}*)arguments[{i}]" for i, kind in enumerate(types))
    return f"""
        extern "C" __attribute__((visibility("default"))) void launch_{name}(
                unsigned blocks, unsigned threads, int order, long long* usage, void** arguments) {{
            host::kernel = [=] {{ {name}({arguments}); }};
            host::launch(blocks, threads, order, usage);
        }}"""


@functools.cache
def build(code, flags):
    launchers = "".join(_launcher(*item) for item in signatures(code).items())
    command = ["g++", "-std=c++20", "-O2", "-march=native", "-ffp-contract=off", "-shared", "-fPIC"]
    command.append("-fvisibility=hidden")  # or the C library's own `advance` would be called
    with tempfile.TemporaryDirectory() as folder:
        library = f"{folder}/kernels.so"
        header = ["-include", Path(__file__).with_name("host.h")]
        subprocess.run(
            [*command, *flags, *header, "-x", "c++", "-", "-o", library],
            input=(code + launchers).encode(),
            check=True,
        )
        # PyDLL holds the GIL, as it must: the emulator's state is global.
        return ctypes.PyDLL(library)
