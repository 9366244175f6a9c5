// What every problem gives the interior point method: the twin of Program in variables.py.
//
// A store or a network adds its variables and its linear system:
//   each_kind(visit)         calls visit(some variables, a tag for them),
//   measure(values, prices)  returns a point's size, and makes the next two valid for it,
//   imbalance(values, i)     what a balance has left over, and the size of its terms,
//   price_of(tag, prices, i) the price that a variable meets, and its scale,
//   factor(give), solve()    from the right sides and the primal residual, to the moves.
#pragma once

#include "interior/variables.h"

namespace jaxasc::JAXASC_TARGET {

template <class Layout>
struct Program : InteriorOperand {
  JAXASC_TYPES(Layout);
  using Col = Column<P>;
  using Values = Col Variables<Layout>::*;
  static constexpr int kColumns = 6;

  Layout tile, balances;
  Col inflow, prices, polished_prices, best_prices, primal_residual, d_prices;
  V guessed_size, steepest_price, typical_price, amount_unit, price_unit;

  // The units are those of in_its_own_units in variables.py.
  JAXASC_WHOLE Program(const Layout& layout, const Layout& of_balances)
      : tile(layout), balances(of_balances) {
    int column = 0;
    for (Col* each :
         {&inflow, &prices, &polished_prices, &best_prices, &primal_residual, &d_prices}) {
      *each = tile.column(column++);
    }
    const auto of_the_row = [&](int operand) {
      balances.load(d_prices, operand, 0);
      return balances.reduce(V{}, Most{}, [&](int i) { return d_prices[i]; });
    };
    guessed_size = of_the_row(kSize);  // 0 for a row that is to be left alone
    steepest_price = of_the_row(kSteepestPrice);
    typical_price = of_the_row(kTypicalPrice);
    amount_unit = F::power_of_two_below(guessed_size);
    price_unit = F::power_of_two_below(P::sqrt(steepest_price) * P::sqrt(typical_price));
    guessed_size /= amount_unit;
    steepest_price /= price_unit;
    typical_price /= price_unit;
    balances.load(inflow, kInflow, 0);
    balances.each([&, per_amount = 1 / amount_unit](int i) {
      inflow[i] *= per_amount;
      prices[i] = best_prices[i] = V{};
    });
  }

  [[nodiscard]] JAXASC_INLINE V size_of(V total) const {
    return total / T(tile.n()) + std::sqrt(F::kEpsilon) * guessed_size;
  }
};

}  // namespace jaxasc::JAXASC_TARGET
