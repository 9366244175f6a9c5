"""Each of the executor's checks can fail."""

import numpy as np
import pytest

from tests.gpu import ptx
from tests.gpu.memory import Memory, Violation

# Two warps reverse 64 numbers through shared memory, and then neighbours swap them.
REVERSE = """
.visible .entry reverse(.param .align 8 .b8 call[16]) .maxntid 64, 1, 1
{
    .shared .align 4 .b8 stage[256];
    mov.u32 %r1, %tid.x;
    mul.wide.u32 %rd1, %r1, 4;
    ld.param.u64 %rd2, [call];
    add.s64 %rd3, %rd2, %rd1;
    ld.global.f32 %f1, [%rd3];
    shl.b32 %r2, %r1, 2;
    st.shared.f32 [%r2], %f1;
    bar.sync 0;
    sub.s32 %r3, 252, %r2;
    ld.shared.f32 %f2, [%r3];
    setp.eq.u32 %p1, %r1, 64;
    @%p1 bra $DONE;
    shfl.sync.bfly.b32 %f3, %f2, 1, 31, -1;
    ld.param.u64 %rd4, [call+8];
    add.s64 %rd5, %rd4, %rd1;
    st.global.f32 [%rd5], %f3;
$DONE:
    ret;
}
"""


def run(text):
    numbers, result = np.arange(64, dtype=np.float32), np.zeros(64, np.float32)
    buffers = [
        Memory(numbers.view(np.uint8), 1024),
        Memory(result.view(np.uint8), 4096, False, True),
    ]
    launch = ptx.Launch(ptx.parse(text), np.int64([1024, 4096]).tobytes(), buffers, 1, 64).run()
    return result, launch


def test_a_sound_kernel_runs_and_is_counted():
    result, launch = run(REVERSE)
    np.testing.assert_array_equal(result, 63 - (np.arange(64) ^ 1))
    assert launch.counts.total() == 2 * 17
    assert launch.sectors.tolist() == [16, 16]


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("[%rd3]", "[%rd3+4]", "out of bounds"),
        ("%r3, 252", "%r3, 256", "out of bounds"),
        ("%rd1, %r1, 4", "%rd1, %r1, 2", "misaligned"),
        ("st.shared.f32 [%r2], %f1;", "", "read before it is written"),
        ("%p1, %r1, 64", "%p1, %r1, 5", "part of a warp"),
        ("31, -1", "31, 65535", "part of a warp"),
        ("bar.sync 0", "bar.warp.sync -1", "race"),
        ("setp.eq", "st.shared.f32 [%r2], %f2; setp.eq", "race"),
        ("add.s64 %rd5, %rd4, %rd1", "mov.u64 %rd5, %rd4", "race"),
        ("[call+8]", "[call]", "operand is overwritten"),
        ("st.global.f32 [%rd5], %f3;", "", "never written"),
    ],
)
def test_a_broken_kernel_is_caught(old, new, complaint):
    assert old in REVERSE
    with pytest.raises(Violation, match=complaint):
        run(REVERSE.replace(old, new))
