// A network in scratch: the twin of NetworkSystem in network.py.
#pragma once

#include "interior/balances.h"
#include "interior/program.h"

namespace jaxasc::JAXASC_TARGET {

template <class Layout>
struct Network : Program<Layout> {
  JAXASC_TYPES(Layout);
  using Base = Program<Layout>;
  using Base::balances;
  using Base::tile;
  using Col = Column<P>;
  static constexpr Cursor kFirst{NetworkOption::kTerms, Base::kVariables, Base::kColumns + 5};
  static constexpr T kTarget = kNetworkTarget, kFlat = kNetworkCurvature,
                     kProximal = kNetworkProximalPower, kFarthest = kDiverged,
                     kStiffening = kStiffeningUlps;

  Variables<Layout> variables;
  Balances<Layout> matrix;
  Col weights, price, price_scale, left_over, terms;
  T coarseness;  // the data's rounding over that of the arithmetic

  static constexpr int columns(const Call& call) {
    return Variables<Layout>::after(call, kFirst).column + Balances<Layout>::columns(call);
  }

  JAXASC_WHOLE Network(const Call& call, const Layout& layout)
      : Base(layout, Balances<Layout>::rows_of(call, layout)),
        variables(call, tile, kFirst),
        matrix(call, tile, Base::kCoefficients, Variables<Layout>::after(call, kFirst).column),
        coarseness(T(call.option(NetworkOption::kCoarseness))) {
    int column = Base::kColumns;
    for (Col* each : {&weights, &price, &price_scale, &left_over, &terms})
      *each = tile.column(column++);
  }

  template <class Visit>
  JAXASC_INLINE void each_kind(const Visit& visit) const {
    visit(variables, false);
  }

  [[nodiscard]] JAXASC_PASS V measure(typename Base::Values values, Col its_prices) const {
    const Col value = variables.*values;
    const V typical = this->typical_price;
    balances.each([&](int i) { terms[i] = F::abs(left_over[i] = this->inflow[i]); });
    tile.each([&](int j) {
      price[j] = V{};
      price_scale[j] = typical;
    });
    matrix.each([value, its_prices, left_over = left_over, terms = terms, price = price,
                 price_scale = price_scale](int i, int j, V coefficient) {
      const V amount = coefficient * value[j], worth = coefficient * its_prices[i];
      left_over[i] += amount;
      terms[i] += F::abs(amount);
      price[j] += worth;
      price_scale[j] += F::abs(worth);
    });
    return this->size_of(tile.reduce(V{}, Total{}, [&](int j) { return F::abs(value[j]); }));
  }

  [[nodiscard]] JAXASC_INLINE Two<V> imbalance(typename Base::Values /*values*/, int i) const {
    return {left_over[i], coarseness * terms[i]};
  }
  [[nodiscard]] JAXASC_INLINE Two<V> price_of(bool /*tag*/, Col /*of*/, int j) const {
    return {price[j], price_scale[j]};
  }

  JAXASC_PASS void factor(V give) const {
    tile.each([&](int j) { weights[j] = variables.movable(j) ? 1 / variables.hessian[j] : V{}; });
    matrix.factor(weights,
                  [&](int i) { return give / (F::abs(this->prices[i]) + this->typical_price); });
  }

  JAXASC_PASS void solve() const {
    matrix.solve(weights, variables.right_side, this->primal_residual, variables.move,
                 this->d_prices);
  }
};

}  // namespace jaxasc::JAXASC_TARGET
