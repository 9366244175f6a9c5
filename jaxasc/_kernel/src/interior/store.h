// A store in scratch, and its Newton system: the twin of newton_system.py.
#pragma once

#include "interior/program.h"

namespace jaxasc::JAXASC_TARGET {

template <class Layout>
struct Store : Program<Layout> {
  JAXASC_TYPES(Layout);
  using Base = Program<Layout>;
  using Base::tile;
  using Col = Column<P>;
  static constexpr Cursor kFirst{0, Base::kVariables, Base::kColumns + 5};
  static constexpr T kTarget = F::kSingle ? kFirstTarget32 : kFirstTarget64, kFlat = F::kEpsilon,
                     kStiffening = 0, kProximal = kProximalPower, kFarthest = F::kInf;

  Variables<Layout> flows, levels;
  Col retention, flow_inverse, compliance, damping, drift;

  static constexpr int columns(const Call& call) {
    return Variables<Layout>::after(call, Variables<Layout>::after(call, kFirst)).column;
  }

  JAXASC_WHOLE Store(const Call& call, const Layout& layout)
      : Base(layout, layout),
        flows(call, tile, kFirst),
        levels(call, tile, Variables<Layout>::after(call, kFirst)) {
    int column = Base::kColumns;
    for (Col* each : {&retention, &flow_inverse, &compliance, &damping, &drift})
      *each = tile.column(column++);
    tile.load(retention, Base::kCoefficients, 0);
    tile.look_ahead(retention);
  }

  // The tag says whether they are the levels.
  template <class Visit>
  JAXASC_INLINE void each_kind(const Visit& visit) const {
    visit(flows, std::false_type{});
    visit(levels, std::true_type{});
  }

  [[nodiscard]] JAXASC_PASS V measure(typename Base::Values values, Col its_prices) const {
    const Col x = flows.*values, level = levels.*values;
    tile.look_back(level);
    tile.look_ahead(its_prices);
    return this->size_of(
        tile.reduce(V{}, Total{}, [&](int i) { return F::abs(x[i]) + F::abs(level[i]); }));
  }

  [[nodiscard]] JAXASC_INLINE Two<V> imbalance(typename Base::Values values, int i) const {
    const Col x = flows.*values, level = levels.*values;
    const V kept = retention[i] * level[i - 1], arrived = this->inflow[i];
    return {(kept - level[i]) + (x[i] + arrived),
            F::abs(kept) + F::abs(x[i]) + F::abs(arrived) + F::abs(level[i])};
  }

  [[nodiscard]] JAXASC_INLINE Two<V> price_of(bool is_level, Col of, int i) const {
    const V scale = F::abs(of[i]) + this->typical_price;
    if (!is_level) return {of[i], scale};
    const V later = retention[i + 1] * of[i + 1];
    return {later - of[i], F::abs(later) + scale};
  }

  // Its state is the compliance of the level before, with that level's own curvature.
  JAXASC_PASS void factor(V give) const {
    const Col supplied = drift;  // which is free until the solve
    tile.each([&](int i) {
      flow_inverse[i] = 1 / flows.hessian[i];
      supplied[i] = flow_inverse[i] + give / price_of(false, this->prices, i).second;
    });
    const auto step = [&](int i) {
      const V damped = 1 / (1 + supplied[i] * levels.hessian[i]), kept = retention[i] * damped;
      return Riccati<V>{supplied[i] * damped, kept * kept, retention[i] * kept * levels.hessian[i]};
    };
    tile.template sweep<kForwards>(V{}, step, [&](int i, V before, const Riccati<V>& /*map*/) {
      compliance[i] = retention[i] * retention[i] * before + supplied[i];
      damping[i] = 1 / (1 + compliance[i] * levels.hessian[i]);
    });
  }

  // From both right sides and the primal residual, to the moves and the changes of price.
  JAXASC_PASS void solve() const {
    const auto own = [&](int i) {
      return flows.right_side[i] * flow_inverse[i] + this->primal_residual[i];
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
      this->d_prices[i] = map(after);
      levels.move[i] =
          (compliance[i] * (retention[i + 1] * after + levels.right_side[i]) + drift[i]) *
          damping[i];
      flows.move[i] = (map(after) + flows.right_side[i]) * flow_inverse[i];
    });
  }
};

}  // namespace jaxasc::JAXASC_TARGET
