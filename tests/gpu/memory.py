"""The memory that a PTX kernel sees. Every access is checked."""

import numpy as np

WARP, SECTOR = 32, 32


class Violation(Exception):
    """The kernel did something whose result a GPU leaves undefined."""


def require(condition, complaint):
    if not np.all(condition):
        raise Violation(complaint)


class Memory:
    """Bytes at an address, in one copy, or in one for each block or thread."""

    def __init__(self, content, start=0, is_written=True, may_write=False, copies=1):
        self.content, self.start, self.may_write = content, start, may_write
        self.size = len(content) // copies
        self.written = np.full(len(content), is_written)

    @classmethod
    def blank(cls, size, copies):
        return cls(
            np.zeros(size * copies, np.uint8), is_written=False, may_write=True, copies=copies
        )

    def _bytes(self, addresses, copy, width):
        offsets = addresses - self.start
        require((offsets >= 0) & (offsets + width <= self.size), "an access is out of bounds")
        require(addresses % width == 0, "an access is misaligned")
        return (copy * self.size + offsets)[:, None] + np.arange(width)

    def load(self, addresses, copy, width, may_be_padded=False):
        places = self._bytes(addresses, copy, width)
        require(
            self.written[places[:, :1] if may_be_padded else places],
            "memory is read before it is written",
        )
        return self.content[places]

    def store(self, addresses, copy, values):
        require(self.may_write, "an operand is overwritten")
        places = self._bytes(addresses, copy, values.shape[1])
        self.content[places], self.written[places] = values, True


class Scratch(Memory):
    """Global memory in which each word belongs to the first thread that touches it."""

    def __init__(self, content, start):
        super().__init__(content, start, is_written=False, may_write=True)
        self.owners = np.full(len(content) // 4, -1, np.int32)

    def claim(self, addresses, threads):
        words = ((addresses - self.start) // 4).clip(0, len(self.owners) - 1)
        self.owners[words] = np.where(self.owners[words] < 0, threads, self.owners[words])
        require(self.owners[words] == threads, "two threads race for a word")


class Races:
    """Two threads that touch a word, one of them to write it, need a barrier in between: of their
    warp if they share one, and else of their block."""

    def __init__(self, words, threads):
        self.barriers = np.zeros((2, threads), int)  # those that each has passed: block's, warp's
        # For the last write, and for the lowest and the highest of the last readers: who, and when.
        self.last = np.full((3, 3, words), -1)

    def _is_unordered(self, kind, words, threads):
        other, block_time, warp_time = self.last[kind][:, words]
        same_time = self.barriers[:, threads] == (block_time, warp_time)
        return (other >= 0) & same_time[0] & (same_time[1] | (other // WARP != threads // WARP))

    def _check(self, kind, words, threads):
        races = self._is_unordered(kind, words, threads) & (self.last[kind][0, words] != threads)
        require(~races, "two threads race for a word")

    def _record(self, kind, words, threads):
        self.last[kind][:, words] = threads, *self.barriers[:, threads]

    def read(self, words, threads):
        self._check(0, words, threads)
        for kind, order, beats in (1, -1, np.less), (2, 1, np.greater):
            new = ~self._is_unordered(kind, words, threads) | beats(
                threads, self.last[kind][0, words]
            )
            self._record(kind, words[new][::order], threads[new][::order])

    def write(self, words, threads):
        for kind in range(3):
            self._check(kind, words, threads)
        require(len(np.unique(words)) == len(words), "two threads race for a word")
        self._record(0, words, threads)
