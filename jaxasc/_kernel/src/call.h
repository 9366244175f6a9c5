// A call to a kernel, in terms that know nothing of Python or XLA.
#pragma once

#ifdef __CUDACC_RTC__
#include "cuda/standard.h"
#else
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <type_traits>
#endif

// A pass over a row is compiled once on a CPU, and the steps that it is made of are inlined. On a
// GPU everything is inlined, and short loops are unrolled, so that scratch can live in registers.
// JAXASC_WHOLE marks what runs once for a tile, and is left to the compiler on a CPU.
#ifdef __CUDACC_RTC__
#define JAXASC_INLINE __forceinline__
#define JAXASC_PASS JAXASC_INLINE
#define JAXASC_WHOLE JAXASC_INLINE
#define JAXASC_LOOP _Pragma("unroll 1")
#define JAXASC_UNROLLED _Pragma("unroll")
#else
#define JAXASC_WHOLE
#define JAXASC_LOOP
#define JAXASC_UNROLLED
#ifdef JAXASC_SMALL_BUILD
#define JAXASC_INLINE inline
#define JAXASC_PASS
#else
#define JAXASC_INLINE inline __attribute__((always_inline))
#define JAXASC_PASS __attribute__((noinline, flatten))
#endif
#endif

namespace jaxasc {

constexpr int kInterface = 7;
constexpr int kMaxRank = 6;
constexpr int kMaxOperands = 40;
constexpr int kMaxResults = 10;
constexpr int kMaxOptions = 16;

#define TABLE(Name, ...)                 \
  struct Name {                          \
    enum : std::uint8_t { __VA_ARGS__ }; \
  };
#include "routines.inc"
#undef TABLE

struct Operand {
  const void* data;
  std::int64_t strides[kMaxRank];  // 0 along an axis of the batch that shares it
  int step;                        // from one variable to the next; 0 if they share it
  int pieces;                      // the length of an extra last axis, or 1
};

struct Call {
  int routine;
  bool is_double;
  int n;
  int rank;
  int operand_count;
  std::int64_t rows;
  std::int64_t batch[kMaxRank];
  int options[kMaxOptions];
  Operand operands[kMaxOperands];
  void* results[kMaxResults];  // null where a result is not wanted
  void* scratch;               // on a GPU, for rows that do not fit in registers

#ifdef __CUDACC_RTC__  // the kernel is compiled for these: see compiling.py
  static constexpr int entry(int k, int first, auto... rest) {
    if constexpr (sizeof...(rest) > 0) return k > 0 ? entry(k - 1, rest...) : first;
    return first;
  }
  static constexpr int option(int k) { return entry(k, JAXASC_OPTIONS); }
  static constexpr bool is_among(int value, auto... all) { return ((all == value) || ...); }
  static constexpr bool has_option(int value) { return is_among(value, JAXASC_OPTIONS); }
  static constexpr int pieces(int operand) { return entry(operand, JAXASC_PIECES); }
  static constexpr bool varies(int operand) { return (JAXASC_VARIES >> operand & 1) != 0; }
  static constexpr bool wants(int result) { return (JAXASC_WANTED >> result & 1) != 0; }
#else
  [[nodiscard]] int option(int k) const { return options[k]; }
  [[nodiscard]] int pieces(int operand) const { return operands[operand].pieces; }
  [[nodiscard]] bool wants(int result) const { return results[result] != nullptr; }
#endif

  template <class T>
  [[nodiscard]] JAXASC_INLINE const T* row(int operand, std::int64_t index) const {
    const Operand& from = operands[operand];
    std::int64_t offset = 0;
    JAXASC_LOOP for (int axis = rank - 1; axis > 0; --axis) {
      offset += index % batch[axis] * from.strides[axis];
      index /= batch[axis];
    }
    return static_cast<const T*>(from.data) + offset + (index * from.strides[0]);
  }
};

// Threads. `run` returns once task(context, index, worker) is done for every index below count.
// Indices are started in order, so a task may wait for an earlier one.
struct Pool {
  using Task = void (*)(void* context, std::int64_t index, int worker);
  int workers;
  void* self;
  void (*run)(const Pool& pool, std::int64_t count, Task task, void* context);
};

enum class Outcome : std::uint8_t { kDone, kOutOfMemory };

// The kernel as compiled for one instruction set.
using Solver = Outcome (*)(const Call& call, const Pool& pool);

}  // namespace jaxasc
