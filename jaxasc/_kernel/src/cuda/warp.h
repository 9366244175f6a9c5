// The kernel on a GPU: a pack whose lanes are the threads of a warp, and a row to each block.
#pragma once

#include <algorithm>
#include <cmath>
#include <type_traits>

#include "bisection/find.h"
#include "derivatives/blocks.h"
#include "simd/layout_chunks.h"

namespace jaxasc::JAXASC_TARGET {

constexpr int kWarp = 32;
constexpr unsigned kWholeWarp = 0xffffffff;
constexpr int kMostWarpsInABlock = 8;
constexpr std::int64_t kMostBlocks = 0x7fffffff;
// A warp scans its lanes in 5 steps. A row gets more warps only while each lane has about as many.
constexpr int kShortestChunk = 4;
// The first bytes of shared memory hold a relay's states, each of up to two doubles.
constexpr std::size_t kStateBytes = 16, kRelayBytes = kMostWarpsInABlock * kStateBytes;

// Each thread holds one lane, and touches only its own lane of scratch.
template <class Float>
struct WarpPack {
  using T = Float;
  using Int = std::conditional_t<sizeof(T) == 4, std::int32_t, std::int64_t>;
  using V = T;
  using I = Int;
  using U = std::make_unsigned_t<Int>;
  using Mask = bool;
  static constexpr int kLanes = kWarp, kStride = kWarp;

  static JAXASC_INLINE I lane() { return I(threadIdx.x % kWarp); }
  static JAXASC_INLINE bool any(Mask mask) { return __any_sync(kWholeWarp, mask) != 0; }
  static JAXASC_INLINE bool any_here(Mask mask) { return mask; }
  static JAXASC_INLINE V sqrt(V value) { return std::sqrt(value); }
  static JAXASC_INLINE V shuffle(V value, I source) {
    return __shfl_sync(kWholeWarp, value, int(source) & (kWarp - 1));
  }
  template <class Make>
  static JAXASC_INLINE V from_lanes(const Make& make) {
    return make(int(lane()));
  }
  template <class A, class Take>
  static JAXASC_INLINE void to_lanes(A value, const Take& take) {
    take(int(lane()), value);
  }
};

// The warps of a block, each with its own group. All take the same branches, since those depend
// only on the call and on reductions over the whole row.
struct Warps {
  char* states;

  static JAXASC_INLINE int count() { return int(blockDim.x / kWarp); }

  template <class State>
  struct Relay {
    static_assert(sizeof(State) <= kStateBytes);
    State state;

    template <class Advance>
    JAXASC_INLINE State take(const Warps& warps, int turn, const Advance& advance) {
      State found = state;
      JAXASC_LOOP for (int now = 0; now < count(); ++now) {
        auto* slot = reinterpret_cast<State*>(warps.states + (now * kStateBytes));
        if (now == turn) {
          found = state;
          state = advance(found);
          if (threadIdx.x % kWarp == 0) *slot = state;
        }
        __syncthreads();
        state = *slot;
      }
      return found;
    }
  };

  template <Direction kDirection = kForwards, class Task>
  JAXASC_INLINE void run(int /*groups*/, const Task& task) const {
    task(int(threadIdx.x / kWarp));
  }

  template <class Task>
  JAXASC_INLINE void between_passes(int groups, const Task& task) const {
    __syncthreads();
    run(groups, task);
    __syncthreads();
  }
};

template <class T>
using BlockLayout = Chunks<WarpPack<T>, Warps>;

struct Launch {
  Cut cut;
  std::size_t entries;  // of scratch, for each block
  unsigned threads;
  std::int64_t rows_at_once;
  std::size_t shared_bytes;
  std::size_t global_bytes;  // 0 if a row fits on the chip

  // Calls start(the first row, the number of blocks). A loop in the kernel would cost registers.
  template <class Start>
  void each_wave(std::int64_t rows, const Start& start) const {
    for (std::int64_t row = 0; row < rows; row += rows_at_once)
      start(row, unsigned(std::min(rows - row, rows_at_once)));
  }
};

// `chip_bytes` is the most shared memory that a block may have.
template <class Job, class T>
Launch plan(const Call& call, std::size_t chip_bytes, std::int64_t processors) {
  const int longest = ((call.n - 1) / (kWarp * kMostWarpsInABlock)) + 1;
  const Cut cut(call.n, kWarp, std::max(longest, kShortestChunk));
  const std::size_t entries = cut.vectors(Job::template columns<BlockLayout<T>>(call)) * kWarp;
  const std::size_t bytes = entries * sizeof(T);
  const auto threads = unsigned(cut.groups * kWarp);
  if (kRelayBytes + bytes <= chip_bytes)
    return {cut, entries, threads, kMostBlocks, kRelayBytes + bytes, 0};
  // Off the chip, every row in flight costs memory.
  const std::int64_t rows = std::min(call.rows, processors);
  return {cut, entries, threads, rows, kRelayBytes, rows * bytes};
}

template <class Job, class T>
JAXASC_INLINE void run_block(const Call& call, const Launch& launch, std::int64_t first_row,
                             char* shared, T* global) {
  T* scratch =
      global ? global + (blockIdx.x * launch.entries) : reinterpret_cast<T*>(shared + kRelayBytes);
  Job::run(call, BlockLayout<T>(call, launch.cut, first_row + blockIdx.x,
                                scratch + WarpPack<T>::lane(), Warps{shared}));
}

// Calls start(Job{}, T{}).
template <class Start>
auto with_job(const Call& call, const Start& start) {
  if (call.routine == Routine::kFind)
    return call.is_double ? start(Find{}, 0.0) : start(Find{}, 0.0F);
  return call.is_double ? start(Blocks{}, 0.0) : start(Blocks{}, 0.0F);
}

}  // namespace jaxasc::JAXASC_TARGET
