// Hold the active set, and take Newton steps in the rest: the twin of polish.py.
#pragma once

#include "interior/program.h"

namespace jaxasc::JAXASC_TARGET {

// Sets the Newton system's terms for one kind of variable, and leaves 1 in `dual_residual` where a
// variable is held. Returns the error, in roundings.
template <class Layout, class System>
JAXASC_PASS auto stationarity(const System& program, const Variables<Layout>& each, bool tag,
                              typename Layout::V size, bool is_first) {
  JAXASC_TYPES(Layout);
  const V proximal = F::pow(F::all(F::kEpsilon), F::all(System::kProximal));
  each.template slope_and_curvature<true>(each.polished, size, each.slope, each.curvature);
  return program.tile.reduce(V{}, Most{}, [&](int i) {
    const V value = each.polished[i], curvature = each.curvature[i];
    const V inset = kKnotUlps * F::kEpsilon * F::abs(value);
    V left{}, right{};
    each.each_hinge(i, [&](const auto& at) {
      const V rising = maximum(at.jump, V{}), falling = minimum(at.jump, V{});
      left += at.knot < value - inset ? rising : falling;
      right += at.knot <= value + inset ? rising : falling;
    });
    const V least = value <= each.lower[i] ? F::all(-F::kInf) : left;
    const V most = value >= each.upper[i] ? F::all(F::kInf) : right;
    const Two<V> price = program.price_of(tag, program.polished_prices, i);
    const V excess = price.first - each.slope[i], miss = excess - clip(excess, least, most);
    const V terms = F::is_finite(each.slope_terms[i]) ? each.slope_terms[i] : V{};
    V reach = F::kEpsilon * (F::abs(value) + T(kFloor) * size);
    if (!each.is_quadratic)
      reach = minimum(T(kPoleReach) * minimum(value - each.lower[i], each.upper[i] - value), reach);
    const V rounding = F::kEpsilon * (price.second + terms) + curvature * reach;
    const Mask met = F::abs(miss) <= T(kSlopeUlps) * rounding;
    const Mask held =
        (least < most) & (is_first ? !F::never() : Mask(met & (each.dual_residual[i] > 0)));
    const V unit = price.second / size;
    each.dual_residual[i] = F::flag(held);
    each.hessian[i] = held ? unit * (1 / proximal) : curvature + unit * proximal;
    each.right_side[i] = (held | (F::abs(miss) <= rounding)) ? V{} : miss;
    return minimum(F::abs(miss) / rounding, F::all(F::kInf));
  });
}

// A step ends at the first bound or knot in its way, which is then marked as held.
template <class Layout>
JAXASC_PASS void step_within_pieces(const Variables<Layout>& each) {
  JAXASC_TYPES(Layout);
  each.tile.each([&](int i) {
    const V value = each.polished[i];
    V low = each.lower[i], high = each.upper[i];
    each.each_hinge(i, [&](const auto& at) {
      low = ((at.jump != 0) & (at.knot < value)) ? maximum(at.knot, low) : low;
      high = ((at.jump != 0) & (at.knot > value)) ? minimum(at.knot, high) : high;
    });
    const Mask held = each.dual_residual[i] > 0;
    const V moved = value + each.move[i];
    each.polished[i] = held ? value : clip(moved, low, high);
    each.dual_residual[i] = F::flag(held | (moved <= low) | (moved >= high));
  });
}

template <class System, class Mask>
JAXASC_PASS void keep_as_best(const System& program, Mask rows) {
  program.each_kind([&](const auto& each, auto /*tag*/) {
    program.tile.each([&](int i) { each.best[i] = rows ? each.polished[i] : each.best[i]; });
  });
  program.balances.each([&](int i) {
    program.best_prices[i] = rows ? program.polished_prices[i] : program.best_prices[i];
  });
}

// Takes the polished point to the optimum, if it is near, and keeps the best that it meets. Returns
// the rows that got there.
template <class Layout, class System>
JAXASC_PASS auto polish(const System& program, typename Layout::V size,
                        typename Layout::F::Mask rows, typename Layout::V& least_error) {
  JAXASC_TYPES(Layout);
  constexpr auto kPolished = &Variables<Layout>::polished;
  Mask settled = !rows;
  for (int count = 0;; ++count) {
    const V own_size = program.measure(kPolished, program.polished_prices);
    const V primal_error = program.balances.reduce(V{}, Most{}, [&](int i) {
      const Two<V> off = program.imbalance(kPolished, i);
      const V rounding = F::kEpsilon * (off.second + T(kFloor) * own_size);
      program.primal_residual[i] =
          F::abs(off.first) <= T(kBalanceUlps) * rounding ? V{} : off.first;
      return minimum(F::abs(off.first) / rounding, F::all(F::kInf));
    });
    V dual_error{};
    program.each_kind([&](const auto& each, auto tag) {
      dual_error = maximum(stationarity(program, each, tag, size, count == 0), dual_error);
    });
    const Mask met = (primal_error <= T(count < kStrictSteps ? kBalanceUlps : kSlopeUlps)) &
                     (dual_error <= T(kSlopeUlps));
    const V error = maximum(primal_error, dual_error);
    const Mask is_better = (met | (error < least_error)) & !settled;
    least_error = is_better ? error : least_error;
    keep_as_best(program, is_better);
    settled |= met;
    if (count == kPolishSteps || !P::any(!settled)) return settled;
    program.factor(V{});
    program.solve();
    program.balances.each([&](int i) { program.polished_prices[i] += program.d_prices[i]; });
    program.each_kind([](const auto& each, auto /*tag*/) { step_within_pieces(each); });
  }
}

}  // namespace jaxasc::JAXASC_TARGET
