// The kernel on a GPU: a pack whose lanes are the threads of a warp, and one row to each warp.
#pragma once

#include <cmath>
#include <type_traits>

#include "bisection/find.h"
#include "derivatives/blocks.h"
#include "simd/layout_chunks.h"

namespace jaxasc::JAXASC_TARGET {

constexpr int kWarp = 32;
constexpr unsigned kWholeWarp = 0xffffffff;
constexpr int kMostWarpsInABlock = 2;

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

struct OneGroup {
  static constexpr bool kOneGroup = true;
  struct Baton {
    JAXASC_INLINE void await(int /*turn*/) const {}
    JAXASC_INLINE void pass(int /*turn*/) const {}
  };
  template <class Task>
  JAXASC_INLINE void run(int /*count*/, const Task& task) const {
    task(0);
  }
};

template <class T>
using WarpLayout = Chunks<WarpPack<T>, OneGroup>;

struct Launch {
  Cut cut;
  std::size_t entries;  // of scratch, for each warp
  unsigned blocks, warps;
  std::size_t shared_bytes;  // for each block; 0 if a row does not fit on the chip
  std::size_t global_bytes;
};

// `chip_bytes` is the most shared memory that a block may have.
template <class Job, class T>
Launch plan(const Call& call, std::size_t chip_bytes, std::int64_t processors) {
  const Cut cut(call.n, kWarp, call.n);
  const std::size_t entries = cut.vectors(Job::template columns<WarpLayout<T>>(call)) * kWarp;
  const std::size_t bytes = entries * sizeof(T);
  const bool on_chip = bytes <= chip_bytes;
  const unsigned warps = bytes * kMostWarpsInABlock * 8 <= chip_bytes ? kMostWarpsInABlock : 1;
  // Off the chip, every warp in flight costs memory, so fewer of them take more rows each.
  const std::int64_t most = processors * (on_chip ? 1024 : 4),
                     needed = (call.rows + warps - 1) / warps;
  const auto blocks = unsigned(needed < most ? needed : most);
  return {cut, entries, blocks, warps, on_chip ? warps * bytes : 0, on_chip ? 0 : blocks * bytes};
}

template <class Job, class T>
JAXASC_INLINE void run_warp(const Call& call, const Launch& launch, T* shared, T* global) {
  const std::int64_t in_block = threadIdx.x / kWarp, warps = blockDim.x / kWarp;
  const std::int64_t in_grid = (blockIdx.x * warps) + in_block;
  T* scratch = global ? global + (in_grid * launch.entries) : shared + (in_block * launch.entries);
  for (std::int64_t row = in_grid; row < call.rows; row += gridDim.x * warps) {
    Job::run(call, WarpLayout<T>(call, launch.cut, row, scratch + WarpPack<T>::lane(), OneGroup{}));
  }
}

// Calls start(Job{}, T{}).
template <class Start>
auto with_job(const Call& call, const Start& start) {
  if (call.routine == Routine::kFind)
    return call.is_double ? start(Find{}, 0.0) : start(Find{}, 0.0F);
  return call.is_double ? start(Blocks{}, 0.0) : start(Blocks{}, 0.0F);
}

}  // namespace jaxasc::JAXASC_TARGET
