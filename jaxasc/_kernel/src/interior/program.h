// A store in scratch, and its Newton system: the twin of Program and of newton_system.py.
#pragma once

#include <cmath>

#include "interior/variables.h"

namespace jaxasc::JAXASC_TARGET {

template <class Layout>
struct Program : InteriorOperand {
  JAXASC_TYPES(Layout);
  using Col = Column<P>;
  static constexpr Cursor kFirst{0, kVariables, 11};

  Layout tile;
  Variables<Layout> flows, levels;
  Col inflow, retention, prices, polished_prices, best_prices, primal_residual, flow_inverse,
      compliance, damping, drift, d_prices;
  V guessed_size, steepest_price, typical_price, amount_unit, price_unit;

  static int columns(const Call& call) {
    return Variables<Layout>::after(call, Variables<Layout>::after(call, kFirst)).column;
  }

  Program(const Call& call, const Layout& layout)
      : tile(layout),
        flows(call, tile, kFirst),
        levels(call, tile, Variables<Layout>::after(call, kFirst)) {
    int column = 0;
    for (Col* each : {&inflow, &retention, &prices, &polished_prices, &best_prices,
                      &primal_residual, &flow_inverse, &compliance, &damping, &drift, &d_prices}) {
      *each = tile.column(column++);
    }
    const auto of_the_row = [&](int operand) {
      tile.load(drift, operand, 0);
      return tile.reduce(V{}, Most{}, [&](int i) { return drift[i]; });
    };
    guessed_size = of_the_row(kSize);  // 0 for a row that is to be left alone
    steepest_price = of_the_row(kSteepestPrice);
    typical_price = of_the_row(kTypicalPrice);
    tile.load(inflow, kInflow, 0);
    tile.load(retention, kRetention, 0);
    tile.look_ahead(retention);
    tile.each([&](int i) { prices[i] = best_prices[i] = V{}; });
    choose_units();
  }

  // As in_its_own_units in variables.py.
  JAXASC_PASS void choose_units() {
    amount_unit = F::power_of_two_below(guessed_size);
    price_unit = F::power_of_two_below(P::sqrt(steepest_price) * P::sqrt(typical_price));
    guessed_size /= amount_unit;
    steepest_price /= price_unit;
    typical_price /= price_unit;
    tile.each([&, per_amount = 1 / amount_unit](int i) { inflow[i] *= per_amount; });
    flows.measure_in(amount_unit, price_unit);
    levels.measure_in(amount_unit, price_unit);
  }

  JAXASC_PASS void store_best() const {
    const auto store = [&](int result, Col values, V unit) {
      tile.each([&](int i) { values[i] *= unit; });
      tile.store(result, values, !F::never());
    };
    store(0, flows.best, amount_unit);
    store(1, levels.best, amount_unit);
    store(2, best_prices, price_unit);
  }

  // Calls visit(the variables, whether they are the levels).
  template <class Visit>
  JAXASC_INLINE void each_kind(const Visit& visit) const {
    visit(flows, std::false_type{});
    visit(levels, std::true_type{});
  }

  // What flows in less what the level gains, and the size of those terms.
  [[nodiscard]] JAXASC_INLINE Two<V> imbalance(Col x, Col level, int i) const {
    const V kept = retention[i] * level[i - 1];
    return {(kept - level[i]) + (x[i] + inflow[i]),
            F::abs(kept) + F::abs(x[i]) + F::abs(inflow[i]) + F::abs(level[i])};
  }

  // The price that a flow or a level meets, and its scale.
  [[nodiscard]] JAXASC_INLINE Two<V> price_of(bool is_level, Col of, int i) const {
    const V scale = F::abs(of[i]) + typical_price;
    if (!is_level) return {of[i], scale};
    const V later = retention[i + 1] * of[i + 1];
    return {later - of[i], F::abs(later) + scale};
  }

  // The size of a point. This also makes its neighbours valid.
  [[nodiscard]] JAXASC_PASS V size_at(Col x, Col level, Col its_prices) const {
    tile.look_back(level);
    tile.look_ahead(its_prices);
    const V total =
        tile.reduce(V{}, Total{}, [&](int i) { return F::abs(x[i]) + F::abs(level[i]); });
    return total / T(tile.n()) + std::sqrt(F::kEpsilon) * guessed_size;
  }

  // Its state is the compliance of the level before, with that level's own curvature.
  JAXASC_PASS void factor(V give) const {
    const Col supplied = drift;  // which is free until the solve
    tile.each([&](int i) {
      flow_inverse[i] = 1 / flows.hessian[i];
      supplied[i] = flow_inverse[i] + give / price_of(false, prices, i).second;
    });
    const auto keep = [&](int i, V before) {
      compliance[i] = retention[i] * retention[i] * before + supplied[i];
      damping[i] = 1 / (1 + compliance[i] * levels.hessian[i]);
    };
    if constexpr (Layout::kInOrder) {  // this saves two divisions a period
      V before{};
      tile.each([&](int i) {
        keep(i, before);
        before = compliance[i] * damping[i];
      });
    } else {
      const auto step = [&](int i) {
        const V damped = 1 / (1 + supplied[i] * levels.hessian[i]), kept = retention[i] * damped;
        return Riccati<V>{supplied[i] * damped, kept * kept,
                          retention[i] * kept * levels.hessian[i]};
      };
      tile.template sweep<kForwards>(
          V{}, step, [&](int i, V before, const Riccati<V>& /*map*/) { keep(i, before); });
    }
  }

  // From both right sides and the primal residual, to the moves and the changes of price.
  JAXASC_PASS void solve() const {
    const auto own = [&](int i) {
      return flows.right_side[i] * flow_inverse[i] + primal_residual[i];
    };
    const auto forwards = [&](int i) {
      return Affine<V>{retention[i] * damping[i],
                       (own(i) + compliance[i] * levels.right_side[i]) * damping[i]};
    };
    tile.template sweep<kForwards>(V{}, forwards, [&](int i, V before, const Affine<V>& /*map*/) {
      drift[i] = retention[i] * before + own(i);
    });
    const auto backwards = [&](int i) {
      return Affine<V>{retention[i + 1] * damping[i],
                       (levels.right_side[i] - levels.hessian[i] * drift[i]) * damping[i]};
    };
    tile.template sweep<kBackwards>(V{}, backwards, [&](int i, V after, const Affine<V>& map) {
      d_prices[i] = map(after);
      levels.move[i] =
          (compliance[i] * (retention[i + 1] * after + levels.right_side[i]) + drift[i]) *
          damping[i];
      flows.move[i] = (map(after) + flows.right_side[i]) * flow_inverse[i];
    });
  }
};

}  // namespace jaxasc::JAXASC_TARGET
