// A row across some of a GPU's threads, each with a chunk of it in its registers.
//
// A short row takes 1, 2, 4, ... 32 lanes of a warp, and a long one all the warps of a block. It is
// padded at its front, with variables that are fixed at 0 and bound no level. Branches depend only
// on what is common to a row, so the warps of a row always take the same ones.
#pragma once

#include "simd/maps.h"

namespace jaxasc::JAXASC_TARGET {

constexpr int kWarp = 32;
constexpr unsigned kWholeWarp = 0xffffffff;

template <class Float>
struct ThreadPack {
  using T = Float;
  using Int = std::conditional_t<sizeof(T) == 4, std::int32_t, std::int64_t>;
  using V = T;
  using I = Int;
  using U = std::conditional_t<sizeof(T) == 4, unsigned, unsigned long long>;
  using Mask = bool;

  static JAXASC_INLINE bool any(Mask mask) { return __any_sync(kWholeWarp, mask) != 0; }
  static JAXASC_INLINE bool any_here(Mask mask) { return mask; }
  static JAXASC_INLINE V abs(V value) { return ::fabs(value); }
  static JAXASC_INLINE V sqrt(V value) { return ::sqrt(value); }
};

// Applying such a map twice is the same as applying it once.
template <class Map>
constexpr bool kIdempotent = false;
template <class V>
constexpr bool kIdempotent<Raise<V>> = true;
template <class V>
constexpr bool kIdempotent<Clamp<V>> = true;

template <class P, int kN, int kLanes, int kSteps, int kThreads, bool kInRegisters>
class OnThreads {
 public:
  using F = Floats<P>;
  using T = typename P::T;
  using V = typename P::V;
  using I = typename P::I;
  static constexpr bool kInOrder = false, kHasCheapSums = true;
  static constexpr int kColumnLength = kSteps + 2;
  static constexpr int kWidth = kLanes < kWarp ? kLanes : kWarp, kWarps = kLanes / kWidth;

  // Rows beyond the batch repeat its last one, and store nothing.
  JAXASC_INLINE OnThreads(const Call& call, V* scratch)
      : call_(call),
        scratch_(scratch),
        row_((std::int64_t{blockIdx.x} * (kThreads / kLanes)) + (threadIdx.x / kLanes)) {}

  JAXASC_INLINE bool warp_has_rows() const { return row_ - (lane() / kWidth) < call_.rows; }
  static JAXASC_INLINE int n() { return kN; }
  static JAXASC_INLINE int depth() { return (2 * kSteps) + kWidth + kWarps; }
  JAXASC_INLINE Column<P> column(int k) const { return {scratch_ + (k * kColumnLength) + 1}; }
  static JAXASC_INLINE I index(int i) { return (place() * kSteps) + i - kPadding; }
  static JAXASC_INLINE bool is_last(int i) { return i == kSteps - 1 && place() == kLanes - 1; }

  template <class Visit>
  static JAXASC_INLINE void each(const Visit& visit) {
#pragma unroll(kInRegisters ? kSteps : 1)
    for (int i = 0; i < kSteps; ++i) visit(i);
  }

  // As in layout_chunks.h: compose each chunk's maps, scan those, and apply them one by one.
  template <Direction kDirection, bool kSeamless = false, class State, class Step, class Emit>
  static JAXASC_INLINE void sweep(State state, const Step& step, const Emit& emit) {
    const auto at = [](int k) { return kDirection == kForwards ? k : kSteps - 1 - k; };
    auto total = step(at(0));
    if constexpr (kLanes > 1) {
      each([&](int k) {
        if (k > 0) total = total.then(step(at(k)));
      });
      const int ahead = kDirection == kForwards ? lane() % kWidth : kWidth - 1 - (lane() % kWidth);
      JAXASC_UNROLLED for (int distance = 1; distance < kWidth; distance *= 2) {
        const auto both = earlier<kDirection>(total, distance).then(total);
        total = kIdempotent<decltype(total)> ? both : choose<V>(ahead >= distance, both, total);
      }
      across_warps(total, ahead == kWarp - 1, [&](const auto* totals) {
        JAXASC_UNROLLED for (int k = 0; k < kWarps - 1; ++k) {
          const int other = kDirection == kForwards ? k : kWarps - 1 - k;
          if (kDirection == kForwards ? other < warp() : other > warp())
            state = totals[other](state);
        }
      });
      state = choose<V>(ahead > 0, earlier<kDirection>(total(state), 1), state);
    }
    const State start = state;
    each([&](int k) {
      const auto map = step(at(k));
      emit(at(k), state, map);
      if (kSeamless && kLanes > 1) total = k == 0 ? map : total.then(map);
      state = kSeamless && kLanes > 1 ? total(start) : map(state);
    });
  }

  template <class A, class Combine, class Term>
  static JAXASC_INLINE A reduce(A total, const Combine& combine, const Term& term) {
    each([&](int i) { total = combine(term(i), total); });
    JAXASC_UNROLLED for (int distance = 1; distance < kWidth; distance *= 2) {
      const auto swap = [=](V part, V /*same*/) {
        return __shfl_xor_sync(kWholeWarp, part, distance);
      };
      total = combine(by_parts<V>(total, total, swap), total);
    }
    across_warps(total, lane() == 0, [&](const A* totals) {
      total = totals[0];
      JAXASC_UNROLLED for (int k = 1; k < kWarps; ++k) total = combine(totals[k], total);
    });
    return total;
  }

  // Changes nothing, but the compiler can no longer tell.
  static JAXASC_INLINE void obscure(Column<P> values) {
    each([=](int i) {
      if constexpr (sizeof(T) == 4) asm volatile("" : "+f"(values[i]));
      if constexpr (sizeof(T) == 8) asm volatile("" : "+d"(values[i]));
    });
  }

  static JAXASC_INLINE void look_ahead(Column<P> values, V after = V{}) {
    values[kSteps] = neighbour<kBackwards>(values[0], after);
  }
  static JAXASC_INLINE void look_back(Column<P> values) {
    values[-1] = neighbour<kForwards>(values[kSteps - 1], V{});
  }

  // Lanes read consecutive entries, and hand them to their owners through shared memory.
  template <class In = T>
  JAXASC_INLINE void load(Column<P> to, int operand, T padding, int piece = 0) const {
    const In* row = call_.template row<In>(operand, minimum(row_, call_.rows - 1)) + piece;
    if (!Call::varies(operand)) {
      const T value = T(__ldg(row));
      return each([&](int i) { to[i] = is_padding(index(i)) ? padding : value; });
    }
    JAXASC_LOOP for (int first = 0; first < kSteps; first += kBatch) {
      __syncwarp();
      each_entry(first, [&](int owner, int position, V& staged) {
        const In* from = row;
        if (kLanes < kWarp)
          from = bit_cast<const In*>(__shfl_sync(kWholeWarp, bit_cast<std::int64_t>(row), owner));
        staged =
            is_padding(position) ? padding : T(__ldg(from + (position * Call::pieces(operand))));
      });
      __syncwarp();
      JAXASC_UNROLLED for (int k = 0; k < kBatch; ++k) to[(kBatch < kSteps ? first : 0) + k] =
          stage(lane(), k);
    }
  }

  template <class Out = T>
  JAXASC_INLINE void store(int result, Column<P> from, bool wanted) const {
    if (!Call::wants(result)) return;
    const unsigned owners = __ballot_sync(kWholeWarp, wanted && row_ < call_.rows);
    Out* const rows = static_cast<Out*>(call_.results[result]) + ((row_ - (lane() / kWidth)) * kN);
    JAXASC_LOOP for (int first = 0; first < kSteps; first += kBatch) {
      __syncwarp();
      JAXASC_UNROLLED for (int k = 0; k < kBatch; ++k) stage(lane(), k) =
          from[(kBatch < kSteps ? first : 0) + k];
      __syncwarp();
      each_entry(first, [&](int owner, int position, const V& staged) {
        if (!is_padding(position) && (owners >> (kLanes < kWarp ? owner : 0) & 1) != 0)
          rows[(owner / kWidth * kN) + position] = Out(staged);
      });
    }
  }

  JAXASC_INLINE void store_per_row(int result, I value, bool wanted) const {
    if (Call::wants(result) && wanted && row_ < call_.rows && place() == 0)
      static_cast<std::int32_t*>(call_.results[result])[row_] = std::int32_t(value);
  }

 private:
  static constexpr int kPadding = (kLanes * kSteps) - kN;
  // So many of a thread's steps pass through shared memory at a time. They fill a sector.
  static constexpr int kBatch = kInRegisters ? kSteps : 8;
  static_assert(kSteps % kBatch == 0 && kThreads % kLanes == 0 && kLanes % kWidth == 0);

  static JAXASC_INLINE int lane() { return int(threadIdx.x % kWarp); }
  static JAXASC_INLINE int warp() { return int(threadIdx.x / kWarp); }
  static JAXASC_INLINE int place() { return int(threadIdx.x % kLanes); }
  static JAXASC_INLINE bool is_padding(I position) { return kPadding > 0 && position < 0; }

  // An odd stride puts each lane's entry in a bank of its own.
  static JAXASC_INLINE V& stage(int owner, int step) {
    __shared__ V staged[kThreads * (kBatch | 1)];
    return staged[(((warp() * kWarp) + owner) * (kBatch | 1)) + step];
  }

  // Calls visit(the lane that owns an entry, its position in its row, its place on the stage).
  template <class Visit>
  static JAXASC_INLINE void each_entry(int first, const Visit& visit) {
    JAXASC_UNROLLED for (unsigned k = 0; k < kBatch; ++k) {
      const unsigned entry = (k * kWarp) + lane(), owner = entry / kBatch, step = entry % kBatch;
      const int place = kWarps > 1 ? (warp() * kWarp) + owner : owner % kWidth;
      visit(int(owner), (place * kSteps) + first + int(step) - kPadding, stage(owner, step));
    }
  }

  // That of the lane so many before, in the order of a sweep. The first lanes get their own.
  template <Direction kDirection, class S>
  static JAXASC_INLINE S earlier(const S& value, int distance) {
    return by_parts<V>(value, value, [=](V part, V /*same*/) {
      return kDirection == kForwards ? __shfl_up_sync(kWholeWarp, part, distance, kWidth)
                                     : __shfl_down_sync(kWholeWarp, part, distance, kWidth);
    });
  }

  template <Direction kDirection>
  static JAXASC_INLINE V neighbour(V own, V otherwise) {
    constexpr int kAhead = kDirection == kForwards ? 1 : -1, kFirst = kAhead > 0 ? 0 : kLanes - 1;
    if constexpr (kLanes == 1) return otherwise;
    V found = earlier<kDirection>(own, 1);
    across_warps(own, lane() == kWarp - 1 - (kFirst % kWarp), [&](const V* edges) {
      if (lane() == kFirst % kWarp && place() != kFirst) found = edges[warp() - kAhead];
    });
    return place() == kFirst ? otherwise : found;
  }

  // In a row of several warps, calls read(what the chosen lane of each one holds).
  template <class S, class Read>
  static JAXASC_INLINE void across_warps(const S& value, bool is_chosen, const Read& read) {
    if constexpr (kWarps > 1) {
      S* const values = reinterpret_cast<S*>(exchange());
      static_assert(sizeof(S) <= kMostParts * sizeof(V));
      if (is_chosen) values[warp()] = value;
      __syncthreads();
      read(values);
      __syncthreads();
    }
  }
  static constexpr int kMostParts = 8;
  static JAXASC_INLINE V* exchange() {
    __shared__ V parts[kWarps * kMostParts];
    return parts;
  }

  const Call& call_;
  V* scratch_;
  std::int64_t row_;
};

}  // namespace jaxasc::JAXASC_TARGET
