// One row across all the lanes, a chunk to each: for a long row on a CPU.
//
// The row is first cut into groups, which threads share. It is padded at its front, with
// variables that are fixed at 0 and bound no level.
#pragma once

#include "cpu/threads.h"

namespace jaxasc::JAXASC_TARGET {

struct Cut {
  int groups, steps;  // a group has `steps` variables in each lane

  JAXASC_INLINE Cut(int n, int lanes, int longest)
      : groups((n + (lanes * longest) - 1) / (lanes * longest)),
        steps((n + (lanes * groups) - 1) / (lanes * groups)) {}

  [[nodiscard]] JAXASC_INLINE std::size_t vectors(int columns) const {
    return (std::size_t(groups) * (steps + 1) * columns) + 1;
  }
};

template <class P>
class Chunks {
 public:
  using F = Floats<P>;
  using T = typename P::T;
  using V = typename P::V;
  using I = typename P::I;
  using Mask = typename P::Mask;
  static constexpr bool kInOrder = false, kHasManyRows = false, kHasCheapSums = false;
  static constexpr int kLanes = P::kLanes;

  JAXASC_INLINE Chunks(const Call& call, Cut cut, std::int64_t row, V* scratch, Threads threads)
      : call_(call), cut_(cut), row_(row), scratch_(scratch), threads_(threads) {}

  JAXASC_INLINE int n() const { return call_.n; }
  // How many additions a sweep can chain.
  JAXASC_INLINE int depth() const { return (2 * cut_.steps) + kLanes + groups(); }
  JAXASC_INLINE Column<P> column(int k) const { return {scratch_ + cut_.vectors(k)}; }
  template <int kWhich>
  [[nodiscard]] Column<P> cold_column(int k) const {
    return column(k);
  }
  JAXASC_INLINE I index(int i) const {
    const int group = i / (cut_.steps + 1);
    return P::lane() * cut_.steps + (start(group, 0) + i - first(group));
  }
  JAXASC_INLINE Mask is_last(int i) const {
    return P::lane() == (i == first(groups()) - 2 ? kLanes - 1 : -1);
  }

  template <class Visit>
  JAXASC_INLINE void each(const Visit& visit) const {
    threads_.run(groups(), [=](int group) {
      for (int i = first(group), end = i + cut_.steps; i < end; ++i) visit(i);
    });
  }

  // Compose each chunk's maps, scan those across the lanes, and then apply them one by one. That
  // rounds differently, which leaves a seam between chunks. A seamless sweep composes them again.
  template <Direction kDirection, bool kSeamless = false, class State, class Step, class Emit>
  JAXASC_INLINE void sweep(State carried, const Step& step, const Emit& emit) const {
    constexpr int kAhead = kDirection == kForwards ? 1 : -1;
    const int steps = cut_.steps;
    InTurn<State> carry{carried};
    threads_.run<kDirection>(groups(), [=, &carry](int group) {
      const int begin = first(group) + (kAhead > 0 ? 0 : steps - 1);
      auto total = step(begin);
      for (int k = 1; k < steps; ++k) total = total.then(step(begin + (kAhead * k)));
      for (int distance = 1; distance < kLanes; distance *= 2) {
        const I source = P::lane() - kAhead * distance;
        total = choose<V>(exists(source), shuffled(total, source).then(total), total);
      }
      const int turn = kAhead > 0 ? group : groups() - 1 - group;
      const State entering = carry.take(turn, [&](State state) {
        return shuffled(total(state), F::keys(kAhead > 0 ? kLanes - 1 : 0));
      });
      const I source = P::lane() - kAhead;
      auto state = choose<V>(exists(source), shuffled(total(entering), source), entering);
      const State start = state;
      for (int k = 0, i = begin; k < steps; ++k, i += kAhead) {
        const auto map = step(i);
        emit(i, state, map);
        if (kSeamless) total = k == 0 ? map : total.then(map);
        state = kSeamless ? total(start) : map(state);
      }
    });
  }

  template <class A, class Combine, class Term>
  JAXASC_INLINE A reduce(A neutral, const Combine& combine, const Term& term) const {
    InTurn<A> carry{neutral};
    threads_.run(groups(), [=, &carry](int group) {
      A part = neutral;
      for (int i = first(group), end = i + cut_.steps; i < end; ++i) part = combine(term(i), part);
      for (int distance = 1; distance < kLanes; distance *= 2)
        part = combine(shuffled(part, P::lane() ^ distance), part);
      carry.take(group, [&](A total) { return combine(part, total); });
    });
    return carry.state;
  }

  JAXASC_INLINE void look_ahead(Column<P> values, V after = V{}) const {
    for (int group = 0; group < groups(); ++group) {
      const V next = group + 1 < groups() ? P::shuffle(values[first(group + 1)], I{}) : after;
      const V beside = P::shuffle(values[first(group)], P::lane() + 1);
      values[first(group) + cut_.steps] = P::lane() < kLanes - 1 ? beside : next;
    }
  }

  JAXASC_INLINE void look_back(Column<P> values) const {
    for (int group = 0; group < groups(); ++group) {
      const V last = group > 0 ? P::shuffle(values[first(group) - 2], F::keys(kLanes - 1)) : V{};
      const V beside = P::shuffle(values[first(group) + cut_.steps - 1], P::lane() - 1);
      values[first(group) - 1] = P::lane() > 0 ? beside : last;
    }
  }

  template <class In = T>
  JAXASC_PASS void load(Column<P> to, int operand, T padding, int piece = 0) const {
    const In* row = call_.row<In>(operand, row_) + piece;
    const std::int64_t step = call_.operands[operand].step;
    threads_.run(groups(), [=](int group) {
      const Column<P> chunk{&to[first(group)]};
      if (start(group, 0) >= 0) {
        const auto from = [&](int lane) { return row + (start(group, lane) * step); };
        return P::gather(from, int(step), cut_.steps, chunk.at);
      }
      for (int k = 0; k < cut_.steps; ++k) {
        chunk[k] = P::from_lanes([&](int lane) {
          const int position = start(group, lane) + k;
          return position < 0 ? padding : T(row[position * step]);
        });
      }
    });
  }

  template <class Out = T>
  JAXASC_PASS void store(int result, Column<P> from, Mask /*wanted*/) const {
    if (!call_.results[result]) return;
    Out* row = static_cast<Out*>(call_.results[result]) + (row_ * n());
    threads_.run(groups(), [=](int group) {
      const Column<P> chunk{&from[first(group)]};
      if (start(group, 0) >= 0) {
        return P::scatter(chunk.at, cut_.steps, [&](int lane) { return row + start(group, lane); });
      }
      for (int k = 0; k < cut_.steps; ++k) {
        P::to_lanes(chunk[k], [&](int lane, T value) {
          if (start(group, lane) + k >= 0) row[start(group, lane) + k] = Out(value);
        });
      }
    });
  }

  JAXASC_INLINE void store_per_row(int result, I value, Mask /*wanted*/) const {
    P::to_lanes(value, [&](int lane, auto entry) {
      auto* to = static_cast<std::int32_t*>(call_.results[result]);
      if (to && lane == 0) to[row_] = std::int32_t(entry);
    });
  }

 private:
  JAXASC_INLINE int groups() const { return cut_.groups; }
  JAXASC_INLINE int first(int group) const { return group * (cut_.steps + 1); }
  // The position in the row of a chunk's first variable. It is negative in the padding.
  JAXASC_INLINE int start(int group, int lane) const {
    return ((((group - groups()) * kLanes) + lane) * cut_.steps) + n();
  }
  static JAXASC_INLINE Mask exists(I lane) { return (lane >= 0) & (lane < kLanes); }

  template <class S>
  static JAXASC_INLINE S shuffled(const S& value, I source) {
    return by_parts<V>(value, value, [=](V part, V /*same*/) { return P::shuffle(part, source); });
  }

  const Call& call_;
  Cut cut_;
  std::int64_t row_;
  V* scratch_;
  Threads threads_;
};

}  // namespace jaxasc::JAXASC_TARGET
