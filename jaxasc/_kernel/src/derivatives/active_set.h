// The part that each variable plays at an optimum: the twin of active_set.py, for a Quadratic.
#pragma once

#include "bisection/bracket.h"

namespace jaxasc::JAXASC_TARGET {

template <class Layout>
JAXASC_PASS void classify(const Work<Layout> w, const typename Layout::F::Mask ok,
                          const Column<typename Layout::F::Pack> roles,
                          const Column<typename Layout::F::Pack> compliance) {
  JAXASC_TYPES(Layout);
  constexpr T kRegular = 1, kAtLower = 2, kAtUpper = 4;
  const Reader<Term<P>, Quadratic<P>> at{w.term};
  w.tile.each([=](int i) {
    const V x = w.x[i], price = w.prices[i], slope = w.slope(at, i, x), curvature = at(i).weight;
    const Mask regular = ok & F::is_finite(slope) & (curvature < F::kHuge);
    const Mask at_upper = (w.movable(i) & (x >= w.upper[i])) | ((slope < price) & !w.movable(i));
    const Mask at_lower = (x <= w.lower[i]) & !at_upper;
    const V distance = minimum(F::abs(slope - price), F::all(F::kLargest / 2));
    const V inverse = curvature > 1 / F::kHuge ? at(i).cached : F::all(F::kInf);
    compliance[i] = (regular & !at_lower & !at_upper)
                        ? inverse
                        : -(w.movable(i) ? distance : F::all(F::kLargest));
    roles[i] =
        kRegular * F::flag(regular) + kAtLower * F::flag(at_lower) + kAtUpper * F::flag(at_upper);
  });
}

}  // namespace jaxasc::JAXASC_TARGET
