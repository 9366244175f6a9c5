// A store in scratch, its chain, and the finish on the active set: the twin of _storage/finish.py
// and chain.py.
#pragma once

#include "interior/variables.h"

namespace jaxasc::JAXASC_TARGET {

template <class V>
struct Scales {
  V size, price;
};

// Operands: inflow, retention, the guesses at size and price, and then those of the two sides.
template <class Layout>
struct Store {
  JAXASC_TYPES(Layout);
  using Col = Column<P>;
  using Cursor = typename Side<Layout>::Cursor;
  static constexpr Cursor kFirst{0, 4, 11};

  Layout tile;
  Col inflow, retention, prices, tried_prices, best_prices, imbalance, total_give, damping, drift,
      dp, give;
  Side<Layout> sides[2];
  Scales<V> guess{};

  static Cursor after(const Call& call, int count) {
    Cursor at = kFirst;
    for (int k = 0; k < count; ++k) at.skip(call);
    return at;
  }

  Store(const Call& call, const Layout& layout)
      : tile(layout),
        inflow(tile.column(0)),
        retention(tile.column(1)),
        prices(tile.column(2)),
        tried_prices(tile.column(3)),
        best_prices(tile.column(4)),
        imbalance(tile.column(5)),
        total_give(tile.column(6)),
        damping(tile.column(7)),
        drift(tile.column(8)),
        dp(tile.column(9)),
        give(tile.column(10)),
        sides{{call, tile, kFirst}, {call, tile, after(call, 1)}} {
    for (int k = 0; k < 4; ++k) tile.load(tile.column(k), k, 0);
    guess = {prices[0], tried_prices[0]};
    tile.each([&](int i) { prices[i] = best_prices[i] = V{}; });
    for (const Col each : {retention, prices, tried_prices, sides[1].value, sides[1].tried})
      tile.halo(each, V{}, V{});
  }

  template <class Term>
  JAXASC_FN V mean(const Term& term) const {
    return tile.reduce(V{}, Total{}, term) / T(tile.n());
  }

  // What flows in less what the level gains, and the size of those terms.
  [[nodiscard]] JAXASC_FN Two<V> imbalance_of(Col x, Col level, int i) const {
    const V kept = retention[i] * level[i - 1];
    return {(kept - level[i]) + (x[i] + inflow[i]),
            F::abs(kept) + F::abs(x[i]) + F::abs(inflow[i]) + F::abs(level[i])};
  }

  // A side's price, and the size of its terms.
  [[nodiscard]] JAXASC_FN Two<V> price_of(int side, Col of, int i) const {
    if (side == 0) return {of[i], F::abs(of[i])};
    const V later = retention[i + 1] * of[i + 1];
    return {later - of[i], F::abs(later) + F::abs(of[i])};
  }

  static constexpr T kLeast = F::kSingle ? 3.4526698e-4 : 0x1p-26;  // the root of epsilon

  [[nodiscard]] V size_of(Col x, Col level) const {
    return mean([&](int i) { return F::abs(x[i]) + F::abs(level[i]); }) + kLeast * guess.size;
  }

  [[nodiscard]] Scales<V> scales() const {
    return {size_of(sides[0].value, sides[1].value),
            mean([&](int i) { return F::abs(prices[i]); }) + kLeast * guess.price};
  }

  // Eliminates the chain forwards, given both sides' bends.
  JAXASC_PASS void factor() const {
    V before{};
    tile.each([&](int i) {
      give[i] = 1 / sides[0].bend[i];
      total_give[i] = retention[i] * retention[i] * before + give[i];
      damping[i] = 1 / (1 + total_give[i] * sides[1].bend[i]);
      before = total_give[i] * damping[i];
    });
  }

  // From both sides' forces and the imbalance, to their moves and dp.
  JAXASC_PASS void solve_chain() const {
    const auto &flow = sides[0], &level = sides[1];
    V before{}, later{};
    tile.each([&](int i) {
      drift[i] = retention[i] * before + (flow.force[i] * give[i] + imbalance[i]);
      before = (drift[i] + total_give[i] * level.force[i]) * damping[i];
    });
    for (int i = tile.n() - 1; i >= 0; --i) {
      const V pressure = later + level.force[i];
      dp[i] = (pressure - level.bend[i] * drift[i]) * damping[i];
      level.move[i] = (total_give[i] * pressure + drift[i]) * damping[i];
      flow.move[i] = (dp[i] + flow.force[i]) * give[i];
      later = retention[i] * dp[i];
    }
  }
};

constexpr int kFinishingSteps = 5, kStrictSteps = 3, kUlpsToSettle = 8;

// Sets a side's bends and forces, and marks what is held in `spare`. Returns the rows that are met.
template <class Layout>
JAXASC_PASS auto balance(const Store<Layout>& store, int k, Scales<typename Layout::V> scales,
                         bool first) {
  JAXASC_TYPES(Layout);
  const Side<Layout>& side = store.sides[k];
  const T softness = F::kSingle ? 7.0111e-5 : 4.0531e-10;  // epsilon to the power 0.6
  const V unit = scales.price / scales.size;
  Mask met = !F::never();
  side.slope_and_curvature(side.tried, scales.size, side.force, side.bend);
  store.tile.each([&](int i) {
    const V value = side.tried[i], curvature = side.bend[i];
    V passed{}, reached{};
    for (int j = 0; j < side.knots; ++j) {
      passed += side.knot(j)[i] < value ? side.jump(j)[i] : V{};
      reached += side.knot(j)[i] <= value ? side.jump(j)[i] : V{};
    }
    const V least = value <= side.lower[i] ? F::all(-F::kInf) : passed;
    const V most = value >= side.upper[i] ? F::all(F::kInf) : reached;
    const Two<V> price = store.price_of(k, store.tried_prices, i);
    const V excess = price.first - side.force[i], miss = excess - clip(excess, least, most);
    const V terms = F::is_finite(side.terms_size[i]) ? side.terms_size[i] : V{};
    const V rounding = F::kEpsilon * (price.second + terms + passed + scales.price / 16 +
                                      curvature * (F::abs(value) + scales.size / 16));
    const Mask close = F::abs(miss) <= T(kUlpsToSettle) * rounding;
    const Mask held = (least < most) & (first ? !F::never() : close);
    met &= close;
    side.spare[i] = F::flag(held);
    side.bend[i] = held ? unit / softness : curvature + unit * softness;
    side.force[i] = (held | (F::abs(miss) <= rounding)) ? V{} : miss;
  });
  return met;
}

// Takes the tried point to the optimum, if it is near. Returns the rows that got there.
template <class Layout>
auto finish(const Store<Layout>& store, Scales<typename Layout::V> scales,
            typename Layout::F::Mask rows) {
  JAXASC_TYPES(Layout);
  for (int count = 0;; ++count) {
    Mask settled = balance(store, 0, scales, count == 0) & balance(store, 1, scales, count == 0);
    const V size = store.size_of(store.sides[0].tried, store.sides[1].tried);
    store.tile.each([&](int i) {
      const Two<V> off = store.imbalance_of(store.sides[0].tried, store.sides[1].tried, i);
      const V rounding = F::kEpsilon * (off.second + size / 16);
      settled &= F::abs(off.first) <= T(count < kStrictSteps ? 1 : kUlpsToSettle) * rounding;
      store.imbalance[i] = F::abs(off.first) <= rounding ? V{} : off.first;
    });
    if (count == kFinishingSteps || !P::any(rows & !settled)) return settled;
    store.factor();
    store.solve_chain();
    store.tile.each([&](int i) {
      store.tried_prices[i] += settled ? V{} : store.dp[i];
      for (const Side<Layout>& side : store.sides) {
        // A step ends at the first bound or knot in its way.
        const V value = side.tried[i];
        V low = side.lower[i], high = side.upper[i];
        for (int j = 0; j < side.knots; ++j) {
          const V knot = side.knot(j)[i];
          low = ((side.jump(j)[i] > 0) & (knot < value)) ? maximum(knot, low) : low;
          high = ((side.jump(j)[i] > 0) & (knot > value)) ? minimum(knot, high) : high;
        }
        side.tried[i] =
            (settled | (side.spare[i] > 0)) ? value : clip(value + side.move[i], low, high);
      }
    });
  }
}

}  // namespace jaxasc::JAXASC_TARGET
