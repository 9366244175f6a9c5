"""Runs NVRTC's PTX with NumPy, and counts its work.

A register holds an entry for every thread of the grid. Those at the lowest address run first, which
joins them again after a branch. A fused multiply-add is done in the next wider type.
"""

import collections
import functools
import operator
import re
from typing import NamedTuple

import numpy as np

from tests.gpu.memory import SECTOR, WARP, Memory, Races, Scratch, Violation, require

TYPES = {
    f"{name}{bits}": np.dtype(f"{kind}{bits // 8}")
    for name, kind in zip("busf", "uuif", strict=True)
    for bits in (8, 16, 32, 64)
    if (name, bits) != ("f", 8)
} | {"pred": np.dtype(bool)}
UNSIGNED = {size: np.dtype(f"u{size}") for size in (1, 2, 4, 8)}
WINDOWS = {"global": 0, "param": 1 << 56, "local": 2 << 56}
"""Where each space begins among the generic addresses."""
NEVER_SET = 0x7FF5A5A57FA5A5A5
"""A register starts as this, which is NaN in both precisions."""


def _fused(a, b, c):
    wider = np.float64 if a.dtype == np.float32 else np.longdouble
    return (a.astype(wider) * b + c).astype(a.dtype)


def _divided(a, b):
    return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b


ARITHMETIC = {
    "abs": np.abs,
    "add": operator.add,
    "and": operator.and_,
    "copysign": lambda sign, value: np.copysign(value, sign),
    "div": _divided,
    "fma": _fused,
    "mad": lambda a, b, c: a * b + c,
    "max": np.fmax,
    "min": np.fmin,
    "mov": lambda a: a,
    "mul": operator.mul,
    "neg": operator.neg,
    "not": operator.invert,
    "or": operator.or_,
    "rcp": np.reciprocal,
    "rem": np.fmod,
    "sqrt": np.sqrt,
    "sub": operator.sub,
    "xor": operator.xor,
}


class Instruction(NamedTuple):
    guard: str | None
    name: str
    flags: list[str]
    operands: list[str]


class Kernel(NamedTuple):
    code: list[Instruction]
    labels: dict[str, int]
    symbols: dict[str, int]
    """Each variable's address in its space."""
    sizes: dict[str, int]
    most_threads: int


@functools.lru_cache(64)
def parse(text):
    head, body = re.sub(r"//.*", "", text).split(".entry")[1].split("{", 1)
    symbols, sizes, code, labels = {}, collections.Counter(), [], {}
    declared = r"\.(param|shared|local) \.align (\d+) \.b8\s+([\w$]+)\[(\d+)\]"
    for space, alignment, name, size in re.findall(declared, text):
        symbols[name] = sizes[space] + -sizes[space] % int(alignment)
        sizes[space] = symbols[name] + int(size)
    body = re.sub(r"^\s*[{}]\s*$|^\s*\{(?=\s*\.reg)|(?<=;)\s*\}", "", body, flags=re.MULTILINE)
    for line in map(str.strip, re.sub(r":$", ":;", body, flags=re.MULTILINE).split(";")):
        if line.endswith(":"):
            labels[line[:-1]] = len(code)
        elif line and not line.startswith("."):
            guard, opcode, rest = re.fullmatch(
                r"(?:@(\S+)\s+)?(\S+)\s*(.*)", line, re.DOTALL
            ).groups()
            name, *flags = opcode.split(".")
            code.append(Instruction(guard, name, flags, re.findall(r"\{.*?\}|[^,\s]+", rest)))
    return Kernel(code, labels, symbols, sizes, int(re.search(r"\.maxntid (\d+)", head)[1]))


class Launch:
    """`buffers` are the global memory. `counts` are of the instructions that warps issue, and
    `sectors` those of global memory that they touch, and that their bytes would fill."""

    def __init__(self, kernel, parameters, buffers, blocks, threads):
        require(
            threads <= kernel.most_threads and threads % WARP == 0, "a block has the wrong size"
        )
        self.kernel, self.buffers, self.threads = kernel, buffers, threads
        self.ids = np.arange(blocks * threads)
        self.shared_size = kernel.sizes["shared"] + -kernel.sizes["shared"] % 16
        self.spaces = {
            "param": Memory(np.frombuffer(parameters, np.uint8)),
            "shared": Memory.blank(self.shared_size, blocks),
            "local": Memory.blank(kernel.sizes["local"], len(self.ids)),
        }
        self.races = Races(self.shared_size * blocks // 4, len(self.ids))
        self.registers = {
            "%tid.x": np.uint32(self.ids % threads),
            "%ctaid.x": np.uint32(self.ids // threads),
            "%nctaid.x": np.uint32(0 * self.ids + blocks),
        }
        self.constants, self.counts, self.sectors = {}, collections.Counter(), np.zeros(2)
        self.active = None  # a mask, or None for all threads

    def run(self):
        end, joins = len(self.kernel.code), set(self.kernel.labels.values())
        at, waiting = np.zeros(len(self.ids), int), np.zeros(len(self.ids), bool)
        with np.errstate(all="ignore"):
            while (now := np.where(waiting, end, at).min()) < end:
                self._run_from(now, (at == now), at, waiting, joins)
        require(~waiting, "only a part of a warp or block reaches a shuffle or a barrier")
        for each in self.buffers:
            require(
                isinstance(each, Scratch) or each.written, "a part of a result is never written"
            )
        return self

    def _run_from(self, now, here, at, waiting, joins):
        """Until these threads branch, have to wait, or may meet others."""
        by_warp, everyone = here.reshape(-1, WARP), here.all()
        warps, whole_warps = by_warp.any(1).sum(), (by_warp == by_warp[:, :1]).all()
        waiting[here] = False
        while True:
            guard, name, flags, operands = instruction = self.kernel.code[now]
            is_of_a_block = name == "bar" and "warp" not in flags
            if (name in ("shfl", "vote", "bar") and not whole_warps) or (
                is_of_a_block and not everyone
            ):
                size = self.threads if is_of_a_block else WARP
                at[here] = now
                whole = np.repeat((at == now).reshape(-1, size).all(1), size)
                if (whole != here).any():
                    waiting[here & ~whole] = True
                    if whole.any():
                        self._run_from(now, whole, at, waiting, joins)
                    return
            self.counts[name] += warps
            self.active, now = None if everyone else here, now + 1
            if guard:
                self.active = here & (
                    self.get(guard.lstrip("!"), TYPES["pred"]) != (guard[0] == "!")
                )
            if name in ("bra", "ret"):
                at[here] = now
                at[here if self.active is None else self.active] = (
                    self.kernel.labels[operands[0]] if operands else len(self.kernel.code)
                )
                return
            if self.active is None or not guard or self.active.any():
                getattr(self, f"_{name}", self._arithmetic)(
                    instruction, TYPES.get(flags[-1]), *operands
                )
            if now in joins and not everyone:
                at[here] = now
                return

    def get(self, text, dtype):
        if (bits := self.registers.get(text)) is None:
            if (text, dtype) not in self.constants:
                self.constants[text, dtype] = self._constant(text, dtype)
            return self.constants[text, dtype]
        if bits.itemsize != dtype.itemsize:
            bits = bits.astype(UNSIGNED[dtype.itemsize])
        return bits.view(dtype)

    def _constant(self, text, dtype):
        if text[:2] in ("0f", "0d"):
            value = int(text[2:], 16)
        elif text[0] in "-0123456789":
            value = int(text.rstrip("U"), 0)
        else:
            value = NEVER_SET if text[0] == "%" else self.kernel.symbols[text]
        bits = np.full(len(self.ids), value % 2**64, np.uint64).astype(UNSIGNED[dtype.itemsize])
        return bits != 0 if np.dtype(dtype).kind == "b" else bits.view(dtype)

    def put(self, name, value):
        if value.dtype.kind in "iu":  # a narrow integer is extended to its register
            width = (
                8
                if name.startswith("%rd")
                else 2
                if name.startswith("%rs")
                else 4
                if name[:2] == "%r"
                else 0
            )
            value = value.astype(f"{value.dtype.kind}{max(width, value.itemsize)}", copy=False)
        if self.active is not None:
            value = np.where(self.active, value, self.get(name, value.dtype))
        self.registers[name] = value.view(UNSIGNED[value.itemsize])

    def _arithmetic(self, instruction, dtype, target, *sources):
        name, flags = instruction[1:3]
        if name not in ARITHMETIC or "approx" in flags or "sat" in flags:
            raise NotImplementedError(".".join([name, *flags]))
        values = [self.get(each, dtype) for each in sources]
        if "wide" in flags or "hi" in flags:
            wide = np.dtype(f"{dtype.kind}{2 * dtype.itemsize}") if dtype.itemsize < 8 else object
            product = values[0].astype(wide) * values[1].astype(wide)
            if "hi" in flags:
                product = (product >> (8 * dtype.itemsize)).astype(dtype)
            return self.put(
                target, product + self.get(sources[2], product.dtype) if name == "mad" else product
            )
        return self.put(target, ARITHMETIC[name](*values))

    def _mov(self, instruction, dtype, target, source):
        if "{" not in target + source:
            return self.put(target, self.get(source, dtype))
        names = re.findall(r"[^{},\s]+", target if "{" in target else source)
        part = UNSIGNED[dtype.itemsize // len(names)]
        if "{" in source:
            return self.put(
                target, np.stack([self.get(a, part) for a in names], 1).view(dtype)[:, 0]
            )
        for name, value in zip(
            names, self.get(source, dtype).view(part).reshape(-1, len(names)).T, strict=True
        ):
            self.put(name, value.copy())

    def _setp(self, instruction, dtype, target, first, second):
        a, b, test = self.get(first, dtype), self.get(second, dtype), instruction.flags[0]
        test = {"lo": "lt", "ls": "le", "hi": "gt", "hs": "ge"}.get(test, test)
        if test in ("eq", "lt", "le", "gt", "ge"):
            return self.put(target, getattr(operator, test)(a, b))
        unordered = (a != a) | (b != b)
        if test in ("num", "nan"):
            return self.put(target, unordered == (test == "nan"))
        return self.put(
            target, np.where(unordered, test.endswith("u"), getattr(operator, test[:2])(a, b))
        )

    def _selp(self, instruction, dtype, target, yes, no, condition):
        self.put(
            target,
            np.where(self.get(condition, TYPES["pred"]), self.get(yes, dtype), self.get(no, dtype)),
        )

    def _cvt(self, instruction, dtype, target, source):
        value, to = self.get(source, dtype), TYPES[instruction.flags[-2]]
        for flag, rounding in {
            "rzi": np.trunc,
            "rni": np.rint,
            "rmi": np.floor,
            "rpi": np.ceil,
        }.items():
            value = rounding(value) if flag in instruction.flags else value
        if dtype.kind == "f" and to.kind != "f":
            value = np.nan_to_num(np.float64(value)).clip(np.iinfo(to).min, np.iinfo(to).max)
        self.put(target, value.astype(to))

    def _cvta(self, instruction, dtype, target, source):
        address, start = self.get(source, dtype), dtype.type(WINDOWS[instruction.flags[-2]])
        self.put(target, address - start if "to" in instruction.flags else address + start)

    def _shl(self, instruction, dtype, target, value, count):
        shift = np.left_shift if instruction.name == "shl" else np.right_shift
        self.put(
            target,
            shift(
                self.get(value, dtype), np.minimum(self.get(count, TYPES["u32"]), 64).astype(dtype)
            ),
        )

    _shr = _shl

    def _bfi(self, instruction, dtype, target, *sources):
        field, base, start, length = (self.get(each, dtype) for each in sources)
        mask = ((1 << length) - 1) << start
        self.put(target, (base & ~mask) | ((field << start) & mask))

    def _bfe(self, instruction, dtype, target, *sources):
        value, start, length = (self.get(each, dtype) for each in sources)
        self.put(
            target,
            (value << (8 * dtype.itemsize - start - length)) >> (8 * dtype.itemsize - length),
        )

    def _whole_warp(self, members):
        named = self.get(members, TYPES["u32"]) == 0xFFFFFFFF
        require(
            named if self.active is None else named[self.active], "only a part of a warp is named"
        )

    def _shfl(self, instruction, dtype, targets, value, other, shape, members):
        self._whole_warp(members)
        lane, other, shape = (
            self.ids % WARP,
            self.get(other, TYPES["s32"]) & 31,
            self.get(shape, TYPES["s32"]),
        )
        segment, mode = (shape >> 8) & 31, instruction.flags[1]
        first = lane & segment
        limit = first | (shape & 31 & ~segment)
        source = {
            "up": lane - other,
            "down": lane + other,
            "bfly": lane ^ other,
            "idx": first | (other & ~segment),
        }[mode]
        exists = source >= limit if mode == "up" else source <= limit
        target, _, flag = targets.partition("|")
        self.put(target, self.get(value, dtype)[self.ids + np.where(exists, source - lane, 0)])
        if flag:
            self.put(flag, exists)

    def _vote(self, instruction, dtype, target, condition, members):
        self._whole_warp(members)
        votes = self.get(condition, TYPES["pred"]).reshape(-1, WARP)
        ballots = np.uint32(votes @ (1 << np.arange(WARP)))
        self.put(
            target, np.repeat({"any": ballots != 0, "ballot": ballots}[instruction.flags[1]], WARP)
        )

    def _bar(self, instruction, dtype, *operands):
        self.races.barriers[int("warp" in instruction.flags), self._chosen()] += 1

    def _chosen(self):
        return self.ids if self.active is None else self.ids[self.active]

    def _locate(self, instruction, place, width):
        """The memory, the active threads, their addresses, and each one's copy of that memory."""
        base, _, offset = place.strip("[]").partition("+")
        named = (each for each in instruction.flags if each in (*self.spaces, "global"))
        space, threads = next(named, None), self._chosen()
        addresses = self.get(base, TYPES["s32" if space == "shared" else "s64"])[threads].astype(
            int
        ) + int(offset or 0)
        if space is None:
            space = list(WINDOWS)[addresses[0] >> 56]
            addresses -= WINDOWS[space]
        copy = {"shared": threads // self.threads, "local": threads}.get(space, 0)
        if space == "shared":
            for word in range(-(-width // 4)):
                words = ((copy * self.shared_size + addresses) // 4 + word).clip(
                    0, self.races.last.shape[-1] - 1
                )
                (self.races.write if instruction.name == "st" else self.races.read)(words, threads)
        if space != "global":
            return self.spaces[space], threads, addresses, copy
        warps = (threads // WARP) << 48
        self.sectors += (
            len(np.unique(warps + addresses // SECTOR)),
            len(np.unique(warps + addresses)) * width / SECTOR,
        )
        for each in self.buffers:
            if each.start <= addresses[0] < each.start + each.size:
                if isinstance(each, Scratch):
                    each.claim(addresses, threads)
                return each, threads, addresses, copy
        raise Violation("an access is out of bounds")

    def _ld(self, instruction, dtype, targets, place):
        names = re.findall(r"[^{},\s]+", targets)
        memory, threads, *where = self._locate(instruction, place, dtype.itemsize * len(names))
        values = np.zeros((len(names), len(self.ids)), dtype)
        is_a_struct = memory is self.spaces["local"] and len(names) > 1
        found = memory.load(*where, dtype.itemsize * len(names), may_be_padded=is_a_struct)
        values[:, threads] = found.view(dtype).T
        for name, value in zip(names, values, strict=True):
            self.put(name, value)

    def _st(self, instruction, dtype, place, sources):
        values = np.stack([self.get(each, dtype) for each in re.findall(r"[^{},\s]+", sources)], 1)
        memory, threads, addresses, copy = self._locate(instruction, place, values[0].nbytes)
        if "global" in instruction.flags and not isinstance(memory, Scratch):
            is_fresh = ~memory.written[(addresses - memory.start).clip(0, memory.size - 1)]
            require(
                (is_fresh.all() and len(np.unique(addresses)) == len(addresses))
                or not memory.may_write,
                "two threads race for a word",
            )
        memory.store(addresses, copy, values[threads].view(np.uint8))
