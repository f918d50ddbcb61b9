#!/usr/bin/env python3
"""Compile the CUDA kernels for each architecture and report what they cost. Needs no GPU.

Run it in the environment that scripts/run_tests.py makes, or after `pip install ".[dev]"`.
"""

import argparse
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

ARCHITECTURES = (75, 80, 86, 89, 90, 100, 120)
CUPY_OPTIONS = ("-ftz=true",)  # CuPy appends this to every compilation

INSTRUCTION = re.compile(r"/\*[0-9a-f]{4,}\*/\s+(?P<text>.*?)\s*;")
LABEL = re.compile(r"^(\S+):$")
GUARD = re.compile(r"^@!?U?P\w+\s+")
FP64 = re.compile(r"^(DADD|DMUL|DFMA|DSETP|DMNMX)|^\S*F64")
# Recording, starting a replica and overflowing all touch device memory; an event does not.
RARE = re.compile(r"^(LDG|STG|LD\.|ST\.|ATOM|RED|CALL)")


class Report(NamedTuple):
    registers: int
    spill_bytes: int
    shared_bytes: int
    event_loop: list[str]  # its instructions

    @property
    def fp64(self) -> int:
        return sum(bool(FP64.match(GUARD.sub("", line))) for line in self.event_loop)


def compile_cubin(text: str, architecture: int) -> tuple[bytes, str]:
    """The cubin and the assembler's log, with the options that production uses."""
    from cuda.bindings import nvrtc

    from gpukmc._cuda.source import OPTIONS

    def fetch(get_size: Any, get: Any) -> bytes:
        buffer = b" " * get_size(program)[1]
        get(program, buffer)
        return buffer

    options = [*OPTIONS, *CUPY_OPTIONS, f"-arch=sm_{architecture}", "--ptxas-options=-v"]
    _, program = nvrtc.nvrtcCreateProgram(text.encode(), b"krsos.cu", 0, [], [])
    (status,) = nvrtc.nvrtcCompileProgram(program, len(options), [o.encode() for o in options])
    log = fetch(nvrtc.nvrtcGetProgramLogSize, nvrtc.nvrtcGetProgramLog).decode()
    if status != nvrtc.nvrtcResult.NVRTC_SUCCESS:
        raise RuntimeError(log)
    return fetch(nvrtc.nvrtcGetCUBINSize, nvrtc.nvrtcGetCUBIN), log


def disassemble(cubin: bytes) -> str:
    """The SASS of `advance`."""
    files = metadata.files("nvidia-cuda-nvdisasm") or []
    tool = next((f.locate() for f in files if f.name == "nvdisasm"), shutil.which("nvdisasm"))
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "krsos.cubin")).write_bytes(cubin)
        listing = subprocess.check_output(
            [str(tool), "-c", path], text=True, stderr=subprocess.PIPE
        )
    return listing.split("\n.text.advance:")[1].split("//-----")[0]


def control_flow(sass: str) -> tuple[list[str], list[set[int]]]:
    """The instructions, and those that can follow each."""
    lines: list[str] = []
    labels = {}
    for line in map(str.strip, sass.splitlines()):
        if label := LABEL.match(line):
            labels[label[1]] = len(lines)
        elif instruction := INSTRUCTION.search(line):
            lines.append(instruction["text"])
    successors = []
    for i, line in enumerate(lines):
        bare, after = GUARD.sub("", line), {i + 1} if i + 1 < len(lines) else set()
        conditional = bare != line or "," in bare
        if bare.startswith("BRA"):
            target = labels[re.findall(r"\((.+)\)", bare)[0]]
            after = {target} | after if conditional else {target}
        elif bare.startswith(("EXIT", "RET")) and not conditional:
            after = set()
        successors.append(after)
    return lines, successors


def event_loop(sass: str, skip_rare: bool = True) -> list[str]:
    """Every instruction on a way round the loop that needs no device memory and calls nothing.

    Both sides of each such branch count, the rare extra draw included, as in a diverged warp.
    """
    lines, successors = control_flow(sass)
    # A guarded load in a straight line is still issued, so only unguarded ones mark a rare way.
    allowed = {i for i, line in enumerate(lines) if not (skip_rare and RARE.match(line))}
    predecessors: list[set[int]] = [set() for _ in lines]
    for i, after in enumerate(successors):
        for j in after:
            predecessors[j].add(i)

    def reachable(start: int, edges: list[set[int]]) -> set[int]:
        seen, frontier = set(), edges[start] & allowed
        while frontier:
            seen |= frontier
            frontier = set().union(*(edges[i] for i in frontier)) & allowed - seen
        return seen

    # Each event reads its rates from shared memory, and nothing else does.
    anchor = next(i for i, line in enumerate(lines) if GUARD.sub("", line).startswith("LDS"))
    return [
        lines[i] for i in sorted(reachable(anchor, successors) & reachable(anchor, predecessors))
    ]


def report(architecture: int, uses_planes: bool) -> Report:
    from gpukmc._cuda.source import source

    cubin, log = compile_cubin(source(uses_planes), architecture)
    about = log.split("Function properties for advance")[1].split("Compiling entry")[0]

    def figure(label: str) -> int:
        return int(re.findall(rf"(\d+) {label}", about)[0])

    spills = sum(figure(f"bytes {kind}") for kind in ("stack frame", "spill stores", "spill loads"))
    loop = event_loop(disassemble(cubin)) if uses_planes else []
    return Report(figure("registers"), spills, figure("bytes smem"), loop)


def print_table(architectures: Iterable[int]) -> None:
    print(
        "| Target | Terrace | Registers | Spills (B) | Shared (B) | Instructions an event | FP64 |"
    )
    print("|---|---|---|---|---|---|---|")
    for uses_planes, terrace in ((True, "planes"), (False, "lists")):
        for architecture in architectures:
            found = report(architecture, uses_planes)
            loop = f"{len(found.event_loop)} | {found.fp64}" if uses_planes else "- | -"
            print(f"| sm_{architecture} | {terrace} | {' | '.join(map(str, found[:3]))} | {loop} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sass", type=int, choices=ARCHITECTURES, help="list this event loop")
    architecture = parser.parse_args().sass
    try:
        if architecture:
            print("\n".join(report(architecture, uses_planes=True).event_loop))
        else:
            print_table(ARCHITECTURES)
    except ImportError as error:
        sys.exit(f'{error}. Install the tools with: pip install ".[dev]"')


if __name__ == "__main__":
    main()
