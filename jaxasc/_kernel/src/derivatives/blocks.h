// The derivative's linear solve: the twin of _kkt.py.
#pragma once

#include "bisection/problem.h"

namespace jaxasc::JAXASC_TARGET {

// Replaces each value by the one at the end of its block, or by `beyond` if the block never ends.
template <class Layout, class Col, class Ends, class V>
JAXASC_INLINE void spread(const Layout& tile, Col values, Ends ends, V beyond) {
  tile.template sweep<kBackwards>(
      beyond, [=](int i) { return Restart<V>{ends(i) ? values[i] : V{}, ends(i)}; },
      [=](int i, V after, const Restart<V>& map) { values[i] = map(after); });
}

template <class Layout, class Col, class Ends, class V>
JAXASC_INLINE void block_max(const Layout& tile, Col values, Ends ends, V beyond) {
  const V inf = Layout::F::all(Layout::F::kInf);
  tile.template sweep<kForwards>(
      -inf, [=](int i) { return Clamp<V>{ends(i) ? -inf : values[i], ends(i) ? -inf : inf}; },
      [=](int i, V before, const Clamp<V>& /*map*/) { values[i] = maximum(before, values[i]); });
  spread(tile, values, ends, beyond);
}

// Replaces each value by the sum over its block.
template <class Layout, class Col, class Ends, class V>
JAXASC_INLINE void block_sum(const Layout& tile, Col values, Ends ends, V beyond) {
  tile.template sweep<kForwards>(
      V{}, [=](int i) { return Restart<V>{ends(i) ? V{} : values[i], ends(i)}; },
      [=](int i, V before, const Restart<V>& /*map*/) { values[i] += before; });
  spread(tile, values, ends, beyond);
}

// Operands: priority, play, tight, force and excess. Results: the moves and the changes of price.
struct Blocks {
  template <class Layout>
  static JAXASC_FN int columns(const Call& /*call*/) {
    return 8;
  }

  template <class Layout>
  static JAXASC_PASS void run(const Call& /*call*/, const Layout tile) {
    JAXASC_TYPES(Layout);
    const Column<P> priority = tile.column(0), weight = tile.column(1), tight = tile.column(2);
    const Column<P> force = tile.column(3), lack = tile.column(4), top = tile.column(5);
    const Column<P> total = tile.column(6), mean_force = tile.column(7);
    tile.load(priority, 0, -F::kInf);
    tile.load(weight, 1, 0);
    tile.template load<std::int8_t>(tight, 2, 0);
    tile.load(force, 3, 0);
    tile.load(lack, 4, 0);
    const V inf = F::all(F::kInf);
    const auto ends = [=](int i) { return tight[i] != 0; };
    const auto is_free = [](V value) { return Mask((value > 0) & (value < F::kInf)); };
    const auto weighted = [=](int i, V value) { return weight[i] > 0 ? weight[i] * value : V{}; };

    tile.each([=](int i) { top[i] = priority[i]; });
    block_max(tile, top, ends, inf);
    tile.each([=](int i) {
      const V chosen = priority[i] == top[i] ? weight[i] + F::kTiny : V{};
      total[i] = weight[i] = is_free(top[i]) ? maximum(priority[i], V{}) / top[i] : chosen;
    });
    block_sum(tile, total, ends, inf);
    tile.each([=](int i) {
      weight[i] /= total[i];
      mean_force[i] = weighted(i, force[i]);
    });
    block_sum(tile, mean_force, ends, V{});
    const Column<P> move = force, price = mean_force;
    tile.each([=](int i) {
      move[i] = is_free(priority[i]) ? priority[i] * (force[i] - mean_force[i]) : V{};
      lack[i] = -lack[i] - move[i];
    });
    block_sum(tile, lack, ends, V{});
    tile.each([=](int i) {
      move[i] += weighted(i, lack[i]);
      price[i] = (is_free(top[i]) ? lack[i] / (total[i] * top[i]) : V{}) - mean_force[i];
    });
    tile.store(0, move, !F::never());
    tile.store(1, price, !F::never());
  }
};

}  // namespace jaxasc::JAXASC_TARGET
