// How a network's optimum moves: the twin of _refined in network.py, which explains it.
#pragma once

#include "interior/balances.h"

namespace jaxasc::JAXASC_TARGET {

// Results: the moves and the changes of price.
struct Moves : MovesOperand {
  static constexpr int kColumns = 9;

  template <class Layout>
  static constexpr int columns(const Call& call) {
    return kColumns + Balances<Layout>::columns(call);
  }

  template <class Layout>
  static JAXASC_PASS void run(const Call& call, const Layout& tile) {
    JAXASC_TYPES(Layout);
    const Balances<Layout> matrix(call, tile, kCoefficients, kColumns);
    const Column<P> weights = tile.column(0), curvature = tile.column(1), dual = tile.column(2),
                    primal = tile.column(3), move = tile.column(4), d_prices = tile.column(5),
                    moves = tile.column(6), prices = tile.column(7), is_free = tile.column(8);
    tile.load(weights, kWeights, 0);
    tile.load(curvature, kCurvature, 0);
    tile.load(dual, kDual, 0);
    matrix.rows.load(primal, kPrimal, 0);
    matrix.rows.each([=](int i) { prices[i] = V{}; });
    tile.each([=](int j) {
      is_free[j] = F::flag(weights[j] > 0);
      weights[j] = F::abs(weights[j]);
      moves[j] = V{};
    });
    matrix.factor(weights, [](int /*i*/) { return V{}; });
    for (int step = 0, last = call.option(NetworkOption::kTerms); step <= last; ++step) {
      matrix.solve(weights, dual, primal, move, d_prices);
      const T times = step < last ? T(1) : T(-last);
      tile.each([=](int j) { moves[j] = is_free[j] > 0 ? moves[j] + times * move[j] : move[j]; });
      matrix.rows.each([=](int i) { prices[i] += times * d_prices[i]; });
      matrix.each([=](int i, int j, V value) {
        primal[i] += value * is_free[j] * move[j];
        dual[j] += value * d_prices[i];
      });
      tile.each([=](int j) { dual[j] = is_free[j] * (dual[j] - curvature[j] * move[j]); });
    }
    tile.store(0, moves, !F::never());
    matrix.rows.store(1, prices, !F::never());
  }
};

}  // namespace jaxasc::JAXASC_TARGET
