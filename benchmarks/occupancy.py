"""Print what the CUDA kernel needs of a GPU, from its build. Fail if it needs too much.

python -m benchmarks.occupancy BUILD_FOLDER
"""

import ctypes
import re
import sys
from pathlib import Path

SHARED_KILOBYTES = {"sm_80": 164, "sm_90": 228}
"""Of one multiprocessor. Both have 65,536 registers, and hold at most 64 warps in 32 blocks."""
FEWEST_WARPS = 16

ENTRY = (
    r"entry function '\w*(Find|Blocks)E([fd])Lb([01])\w*' for '(sm_\d+)'"
    r".*?(\d+) bytes stack frame, (\d+) bytes spill stores.*?Used (\d+) registers"
)


def main(folder: Path, n: int = 256) -> None:
    library = ctypes.CDLL(str(folder.resolve() / "libjaxasc_cuda.so"))
    entries = sorted(re.findall(ENTRY, (folder / "ptxas.log").read_text(), re.DOTALL))
    print(f"For a quadratic cost and n = {n}. Occupancy is worked out, not measured.\n")
    print(
        "| Kernel | Type | GPU | Registers | Stack | Spills | Shared bytes a block | Warps of 64 |"
    )
    print("|---|---|---|--:|--:|--:|--:|--:|")
    for job, letter, on_chip, gpu, stack, spills, registers in entries:
        if (letter, on_chip) == ("f", "0"):  # it takes only the rows that do not fit on the chip
            continue
        chip, block = 1024 * SHARED_KILOBYTES[gpu], (ctypes.c_int * 2)()
        library.jaxasc_block(int(job == "Blocks"), int(letter == "d"), n, chip - 1024, block)
        warps, shared = block[0] // 32, block[1]
        by_registers = 4 * (16384 // (256 * -(-int(registers) // 8))) // warps
        blocks = min(32, 64 // warps, by_registers, chip // (shared + 1024))
        dtype = {"f": "float32", "d": "float64"}[letter]
        cells = job, dtype, gpu, registers, stack, spills, shared, blocks * warps
        print("|", " | ".join(map(str, cells)), "|")
        if letter == "f" and blocks * warps < FEWEST_WARPS:
            sys.exit(f"A multiprocessor must hold {FEWEST_WARPS} warps in float32.")
    if [each[5] for each in entries] != ["0"] * 12:
        sys.exit("ptxas must report no spills for any kernel, on sm_80 and sm_90.")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
