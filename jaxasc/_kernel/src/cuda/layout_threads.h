// A row across some of a GPU's threads, each with a chunk of it in its registers or, if the row is
// too long for those, in scratch that XLA allocates.
//
// A short row takes 1, 2, 4, ... 32 lanes of a warp, and a long one all the warps of a block. It is
// padded at its front, with variables that are fixed at 0 and bound no level. Branches depend only
// on what is common to a row, so the warps of a row always take the same ones.
#pragma once

#include "simd/maps.h"

namespace jaxasc::JAXASC_TARGET {

constexpr int kWarp = 32;
constexpr unsigned kWholeWarp = 0xffffffff;

// In scratch, the threads' entries are interleaved, so that a warp reads consecutive ones.
template <class Float, int kInterleaved>
struct ThreadPack {
  static constexpr int kStride = kInterleaved;
  using T = Float;
  using Int = std::conditional_t<sizeof(T) == 4, std::int32_t, std::int64_t>;
  using V = T;
  using I = Int;
  using U = std::conditional_t<sizeof(T) == 4, unsigned, unsigned long long>;
  using Mask = bool;

  static JAXASC_INLINE bool any(Mask mask) { return __any_sync(kWholeWarp, mask) != 0; }
  static JAXASC_INLINE bool any_here(Mask mask) { return mask; }
  static JAXASC_INLINE V abs(V value) { return ::fabs(value); }
  static JAXASC_INLINE V converted(I whole) { return V(whole); }
  static JAXASC_INLINE V sqrt(V value) { return ::sqrt(value); }

  // What layout_rows.h needs, to give each thread a row of its own.
  static constexpr int kLanes = 1;
  static JAXASC_INLINE auto in_lane(auto value, int /*lane*/) { return value; }
  static JAXASC_INLINE void gather(const auto& from, int step, int count, V* to) {
    const auto* row = from(0);
    for (int i = 0; i < count; ++i) to[i] = T(row[std::int64_t{i} * step]);
  }
  static JAXASC_INLINE void scatter(const V* from, int count, const auto& to) {
    auto* row = to(0);
    for (int i = 0; row && i < count; ++i) row[i] = from[i];
  }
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
  static constexpr bool kInOrder = false, kHasManyRows = kLanes < kWarp, kHasCheapSums = true;
  static constexpr int kColumnLength = kSteps + 2;
  static constexpr int kWidth = kLanes < kWarp ? kLanes : kWarp, kWarps = kLanes / kWidth;

  // Rows beyond the batch repeat its last one, and store nothing.
  JAXASC_INLINE OnThreads(const Call& call, std::int64_t block, V* scratch)
      : call_(call),
        scratch_(scratch),
        row_((block * (kThreads / kLanes)) + (threadIdx.x / kLanes)) {}

  JAXASC_INLINE bool warp_has_rows() const { return row_ - (lane() / kWidth) < call_.rows; }
  static JAXASC_INLINE int n() { return kN; }
  static JAXASC_INLINE int depth() { return (2 * kSteps) + kWidth + kWarps; }
  JAXASC_INLINE Column<P> column(int k) const {
    return {&Column<P>{scratch_}[(k * kColumnLength) + 1]};
  }
  // One that the rounds do not read. A thread with many steps keeps it in shared memory.
  template <int kWhich>
  JAXASC_INLINE Column<P> cold_column(int k) const {
    if constexpr (kInRegisters && kWarps == 1 && kSteps > 4 && sizeof(T) == 4) {
      // No column looks both ways, so neighbours can share the entry between them.
      __shared__ V columns[(kThreads * ((kSteps + 1) | 1)) + 1];
      return {columns + (threadIdx.x * ((kSteps + 1) | 1)) + 1};
    }
    return column(k);
  }
  static JAXASC_INLINE I index(int i) {
    return (int(thread_afresh() % kLanes) * kSteps) + i - kPadding;
  }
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
      each_distance([&](auto distance) {
        const auto both = shuffled<kEarlier<kDirection>, distance>(total).then(total);
        total = kIdempotent<decltype(total)> ? both : choose<V>(ahead >= distance, both, total);
      });
      across_warps(total, ahead == kWarp - 1, [&](const auto* totals) {
        JAXASC_UNROLLED for (int k = 0; k < kWarps - 1; ++k) {
          const int other = kDirection == kForwards ? k : kWarps - 1 - k;
          if (kDirection == kForwards ? other < warp() : other > warp())
            state = totals[other](state);
        }
      });
      state = choose<V>(ahead > 0, shuffled<kEarlier<kDirection>, 1>(total(state)), state);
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
    each_distance(
        [&](auto distance) { total = combine(shuffled<kAcross, distance>(total), total); });
    across_warps(total, lane() == 0, [&](const A* totals) {
      total = totals[0];
      JAXASC_UNROLLED for (int k = 1; k < kWarps; ++k) total = combine(totals[k], total);
    });
    return total;
  }

  // Changes nothing, but the compiler can no longer tell.
  static JAXASC_INLINE void obscure(Column<P> values) {
    if constexpr (!kInRegisters) return;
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
      return each([&](int i) {
        to[i] = is_padding(index(kPadding % kSteps == 0 ? 0 : i)) ? padding : value;
      });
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
  // Or the compiler would keep in registers, all along, every address and index that it can derive.
  static JAXASC_INLINE unsigned thread_afresh() {
    unsigned thread = 0;
    asm volatile("mov.u32 %0, %%tid.x;" : "=r"(thread));
    return thread;
  }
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
    const unsigned lane = thread_afresh() % kWarp;
    JAXASC_UNROLLED for (unsigned k = 0; k < kBatch; ++k) {
      const unsigned entry = (k * kWarp) + lane, owner = entry / kBatch, step = entry % kBatch;
      const int place = kWarps > 1 ? (warp() * kWarp) + owner : owner % kWidth;
      visit(int(owner), (place * kSteps) + first + int(step) - kPadding, stage(owner, step));
    }
  }

  template <int kValue>
  struct Distance {
    constexpr operator int() const { return kValue; }
  };
  template <int kDistance = 1, class Visit>
  static JAXASC_INLINE void each_distance(const Visit& visit) {
    if constexpr (kDistance < kWidth) {
      visit(Distance<kDistance>{});
      each_distance<2 * kDistance>(visit);
    }
  }

  enum Shuffle { kUp, kDown, kAcross };
  template <Direction kDirection>
  static constexpr Shuffle kEarlier = kDirection == kForwards ? kUp : kDown;

  // That of another lane of the row, or its own if there is none. The intrinsics would move each
  // constant into a register first.
  template <Shuffle kMode, int kDistance, class S>
  static JAXASC_INLINE S shuffled(const S& value) {
    constexpr int kShape = ((kWarp - kWidth) << 8) + (kMode == kUp ? 0 : kWarp - 1);
    return by_parts<float>(value, value, [](float part, float /*same*/) {
#define JAXASC_SHUFFLE(mode)                                \
  asm volatile("shfl.sync." mode ".b32 %0, %1, %2, %3, -1;" \
               : "=f"(found)                                \
               : "f"(part), "n"(kDistance), "n"(kShape))
      float found;
      if constexpr (kMode == kUp) JAXASC_SHUFFLE("up");
      if constexpr (kMode == kDown) JAXASC_SHUFFLE("down");
      if constexpr (kMode == kAcross) JAXASC_SHUFFLE("bfly");
#undef JAXASC_SHUFFLE
      return found;
    });
  }

  template <Direction kDirection>
  static JAXASC_INLINE V neighbour(V own, V otherwise) {
    constexpr int kAhead = kDirection == kForwards ? 1 : -1, kFirst = kAhead > 0 ? 0 : kLanes - 1;
    if constexpr (kLanes == 1) return otherwise;
    V found = shuffled<kEarlier<kDirection>, 1>(own);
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
