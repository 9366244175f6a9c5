// One row to each lane. Everything runs along the rows in order.
//
// A layout offers `each`, `sweep`, `reduce` and a look to either side over a tile, and moves it in
// and out.
#pragma once

#include "simd/maps.h"

namespace jaxasc::JAXASC_TARGET {

template <class P>
class Rows {
 public:
  using F = Floats<P>;
  using T = typename P::T;
  using V = typename P::V;
  static constexpr bool kInOrder = true, kHasManyRows = true, kHasCheapSums = true;

  static constexpr std::size_t vectors(int n, int columns) {
    return (std::size_t(n + 1) * columns) + 1;
  }

  Rows(const Call& call, std::int64_t first, V* scratch)
      : call_(call), n_(call.n), first_(first), scratch_(scratch) {}

  // The same rows, for operands and results of another length. Take columns from the first tile.
  [[nodiscard]] Rows of_length(int n) const {
    Rows other = *this;
    other.n_ = n;
    return other;
  }

  [[nodiscard]] int n() const { return n_; }
  [[nodiscard]] Column<P> column(int k) const { return {scratch_ + vectors(n_, k)}; }
  template <int kWhich>
  [[nodiscard]] Column<P> cold_column(int k) const {
    return column(k);
  }
  [[nodiscard]] typename P::I index(int i) const { return F::keys(i); }
  [[nodiscard]] typename P::Mask is_last(int i) const { return index(i) == n_ - 1; }

  template <class Visit>
  JAXASC_INLINE void each(const Visit& visit) const {
    for (int i = 0, n = n_; i < n; ++i) visit(i);
  }

  // Calls emit(i, the state before map i, that map), and then applies the map.
  template <Direction kDirection, bool kSeamless = false, class State, class Step, class Emit>
  JAXASC_INLINE void sweep(State state, const Step& step, const Emit& emit) const {
    const auto visit = [&](int k) __attribute__((always_inline)) {
      const int i = kDirection == kForwards ? k : n_ - 1 - k;
      const auto map = step(i);
      emit(i, state, map);
      state = map(state);
    };
    if constexpr (sizeof(step(0)) == sizeof(V)) {  // the loop would cost as much as such a map
#pragma GCC unroll 4
      for (int k = 0, n = n_; k < n; ++k) visit(k);
    } else {
      for (int k = 0, n = n_; k < n; ++k) visit(k);
    }
  }

  template <class A, class Combine, class Term>
  JAXASC_INLINE A reduce(A total, const Combine& combine, const Term& term) const {
    each([&](int i) { total = combine(term(i), total); });
    return total;
  }

  // These make values[i + 1], or values[i - 1], valid for every i. Both use the one gap between two
  // columns, so a column that looks back must not follow one that looks ahead.
  void look_ahead(Column<P> values, V after = V{}) const { values[n_] = after; }
  void look_back(Column<P> values) const { values[-1] = V{}; }

  template <class In = T>
  JAXASC_PASS void load(Column<P> to, int operand, T /*padding*/, int piece = 0) const {
    const auto row = [&](int lane) {
      return call_.row<In>(operand, minimum(first_ + lane, call_.rows - 1)) + piece;
    };
    P::gather(row, call_.operands[operand].step, n_, to.at);
  }

  // Asks the cache for one part of the next tile's operands, and of this tile's results. Those then
  // arrive while the processor is busy. The bits of `operands` and `results` choose the floats.
  JAXASC_PASS void prefetch(int part, int parts, unsigned operands, unsigned results) const {
    constexpr int kLine = 64 / sizeof(T), kIntoSecondLevel = 2;
    asm volatile("");  // or GCC drops the call, as one with no effect
    if (part >= parts || first_ + (2 * P::kLanes) > call_.rows) return;
    const auto fetch = [&, size = n_ * P::kLanes](const T* tile) {
      for (int k = size * part / parts; k < size * (part + 1) / parts; k += kLine)
        __builtin_prefetch(tile + k, 0, kIntoSecondLevel);
    };
    for (int k = 0; k < call_.operand_count; ++k, operands >>= 1) {
      if ((operands & 1) != 0 && call_.operands[k].strides[call_.rank - 1] == n_)
        fetch(call_.row<T>(k, first_ + P::kLanes));
    }
    for (int k = 0; results != 0; ++k, results >>= 1) {
      if ((results & 1) != 0 && call_.wants(k))
        fetch(static_cast<T*>(call_.results[k]) + (first_ * n_));
    }
  }

  template <class Out = T>
  JAXASC_PASS void store(int result, Column<P> from, typename P::Mask wanted) const {
    if (!call_.results[result]) return;
    P::scatter(from.at, n_, [&](int lane) { return row_of<Out>(result, lane, n_, wanted); });
  }

  void store_per_row(int result, typename P::I value, typename P::Mask wanted) const {
    for (int lane = 0; call_.results[result] && lane < P::kLanes; ++lane) {
      if (auto* to = row_of<std::int32_t>(result, lane, 1, wanted))
        *to = std::int32_t(P::in_lane(value, lane));
    }
  }

 private:
  template <class Out>
  [[nodiscard]] Out* row_of(int result, int lane, int length, typename P::Mask wanted) const {
    if (!P::in_lane(wanted, lane) || first_ + lane >= call_.rows) return nullptr;
    return static_cast<Out*>(call_.results[result]) + ((first_ + lane) * length);
  }

  const Call& call_;
  int n_;
  std::int64_t first_;
  V* scratch_;
};

}  // namespace jaxasc::JAXASC_TARGET
