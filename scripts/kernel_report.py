#!/usr/bin/env python3
"""Compile the CUDA kernels for each architecture and report what they cost. Needs no GPU.

Run it in the environment that scripts/run_tests.py makes, or after `pip install ".[dev]"`.
"""

import argparse
import importlib
import math
import re
import shutil
import subprocess
import sys
import tempfile
import threading
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

try:
    import numpy as np
    from _helpers.workloads import WORKLOADS
    from scipy import sparse
    from scipy.sparse import csgraph

    from gpukmc._engines.contract import Job, make_point
    from gpukmc._engines.cuda import engine as launcher
    from gpukmc._engines.cuda.source import BLOCK_THREADS, OPTIONS, source
    from gpukmc._measures.tally import EVENTS
except ImportError as error:
    sys.exit(f'{error}. Run this in an environment made with: pip install ".[dev]"')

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
    common_path: int  # how many of them an ordinary event issues

    @property
    def fp64(self) -> int:
        return sum(bool(FP64.match(GUARD.sub("", line))) for line in self.event_loop)


def compile_cubin(text: str, architecture: int) -> tuple[bytes, str]:
    """The cubin and the assembler's log, with the options that production uses."""
    try:
        from cuda.bindings import nvrtc
    except ImportError:
        sys.exit('NVRTC is missing. Install it with: pip install ".[dev]"')

    def fetch(get_size: Any, get: Any) -> bytes:
        buffer = b" " * get_size(program)[1]
        get(program, buffer)
        return buffer

    options = [*OPTIONS, *CUPY_OPTIONS, f"-arch=sm_{architecture}", "--ptxas-options=-v"]
    if nvrtc.nvrtcVersion()[1:] >= (12, 9):
        options.append("--no-cache")  # a cached result comes without the log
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


def event_loop(sass: str) -> tuple[list[str], int]:
    """The instructions on any way round the loop that avoids device memory, and the shortest way.

    The two differ by rare branches, chiefly the extra draw for a rare event.
    """
    lines, successors = control_flow(sass)
    # A guarded load in a straight line is still issued, so only unguarded ones mark a rare way.
    edges = [
        (i, j) for i, after in enumerate(successors) for j in after if not RARE.match(lines[j])
    ]
    graph = sparse.csr_array(([1] * len(edges), tuple(zip(*edges, strict=True))), (len(lines),) * 2)
    onward, back = (csgraph.shortest_path(g, unweighted=True) for g in (graph, graph.T))
    # FCHK marks a division, and every event divides once.
    anchors = [i for i, line in enumerate(lines) if "FCHK" in line]
    (anchor,) = (i for i in anchors if min(back[i, list(successors[i])]) < math.inf)
    inside = np.flatnonzero(onward[anchor] + back[anchor] < math.inf)
    return [lines[i] for i in inside], 1 + int(min(back[anchor, list(successors[anchor])]))


def report_on(text: str, architecture: int, uses_planes: bool) -> Report:
    cubin, log = compile_cubin(text, architecture)
    about = log.split("Function properties for advance")[1].split("Compiling entry")[0]

    def figure(label: str) -> int:
        return int(re.findall(rf"(\d+) {label}", about)[0])

    spills = sum(figure(f"bytes {kind}") for kind in ("stack frame", "spill stores", "spill loads"))
    loop = event_loop(disassemble(cubin)) if uses_planes else ([], 0)
    return Report(figure("registers"), spills, figure("bytes smem"), *loop)


def report(architecture: int, uses_planes: bool) -> Report:
    return report_on(source(uses_planes), architecture, uses_planes)


def print_table() -> None:
    print(
        "| Target | Terrace | Registers | Spills (B) | Shared (B) | An event | Whole loop | FP64 |"
    )
    print("|---|---|---|---|---|---|---|---|")
    for uses_planes, terrace in ((True, "planes"), (False, "lists")):
        for architecture in ARCHITECTURES:
            found = report(architecture, uses_planes)
            loop = (found.common_path, len(found.event_loop), found.fp64) if uses_planes else "---"
            print(
                "|", " | ".join(map(str, (f"sm_{architecture}", terrace, *found[:3], *loop))), "|"
            )


def print_lane_use() -> None:
    """Run one block in lockstep on the tests' emulator, and count the rounds that lanes work."""
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    fake = importlib.import_module("emulation.fake_cupy")
    machine = fake.Machine(order="lockstep", processors=1, threads=BLOCK_THREADS)
    engine = launcher.CudaEngine(fake.make_cupy(machine), 0)
    launcher.FIRST_BUDGET = launcher.MAX_BUDGET = (
        100_000  # about what a real card runs in one launch
    )
    print("| Workload | Replicas a thread | Lane use | Events a lane-round |\n|---|---|---|---|")
    for name in ("dilute", "dense", "driven"):
        workload, machine.usage[:] = WORKLOADS[name], 0
        point = make_point(workload.model, workload.times, "empty", seed=1)
        (sums,) = engine.run_unchecked([Job(point, 0, 8 * BLOCK_THREADS)], threading.Event())
        (worked, busy), events = machine.usage, sums[:, -1, EVENTS].sum()
        print(f"| {name} | 8 | {worked / busy:.2f} | {events / busy:.2f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sass", type=int, choices=ARCHITECTURES, help="list this event loop")
    parser.add_argument("--lane-use", action="store_true", help="measure it on the emulator")
    args = parser.parse_args()
    if args.lane_use:
        print_lane_use()
    elif args.sass:
        print("\n".join(report(args.sass, uses_planes=True).event_loop))
    else:
        print_table()


if __name__ == "__main__":
    main()
