// Chooses the quickest way to the brackets that the plain search would find.
#pragma once

#include "bisection/search.h"
#include "shortcuts/one_block.h"
#include "shortcuts/ranks.h"

namespace jaxasc::JAXASC_TARGET {

// For an affine H on an even grid: the gain at a key, in as few operations as can be.
template <class Layout, class At>
JAXASC_PASS auto even_gain(const Work<Layout> w, const At at) {
  JAXASC_TYPES(Layout);
  const Column<P> least = w.x_low, most = w.x_high, middle = w.x, rate = w.spare[1];
  w.tile.each([=](int i) {
    least[i] = w.lower[i] - w.alpha[i];
    most[i] = w.upper[i] - w.alpha[i];
    middle[i] = at(i).inverse_slope(w.less_linear(V{}, i)) - w.alpha[i];
    rate[i] = w.spacing * at(i).cached;
  });
  return [=](int i, I key) {
    return clip(middle[i] + F::from_count(key) * rate[i], least[i], most[i]);
  };
}

// Runs the rounds from `done` up to `stop`, or returns false if this cost has no shortcut.
template <class Layout, class At>
JAXASC_INLINE bool search_by_shortcut(Work<Layout>& w, const At& at, OneBlock<Layout>& one_block,
                                      int done, int stop) {
  JAXASC_TYPES(Layout);
  using Struct = typename At::Type;
  if constexpr (Layout::kInOrder && std::is_same_v<Struct, Linear<P>>) {
    if (w.tile.n() <= kLongestRanked) {
      search_by_rank(w, Column<P>{&w.term.parameter(0, 0)});
      one_block.rows = F::never();
      return true;
    }
  }
  if constexpr (Struct::kAffine) {
    if (w.even) {
      const auto gain = even_gain(w, at);
      one_block.search(w, gain, done, stop, false);
      if (P::any(!one_block.rows)) run_rounds(w, done, stop, gain, [] {});
      return true;
    }
  }
  const auto gain = [w, at](int i, I key) {
    return w.respond(at, i, F::from_key(key)) - w.alpha[i];
  };
  one_block.search(w, gain, done, stop, Struct::kStepped);
  if (!P::any(!one_block.rows)) return true;
  // A cheap H gets rounds of its own, where that is worth the code. Any other is stored beforehand.
  constexpr bool kOwnRounds = Struct::kCheap && (Layout::kInOrder || Struct::kAffine);
  if constexpr (kOwnRounds) run_rounds(w, done, stop, gain, [] {});
  return kOwnRounds;
}

template <class Layout>
JAXASC_INLINE void search(Work<Layout>& w, OneBlock<Layout>& one_block, int done, int stop) {
  JAXASC_TYPES(Layout);
  if (w.leaks) {
    search_with_a_leak(w, done, stop);
  } else {
    if (done == 0) set_low_keys(w, F::keys(w.even ? w.bottom() : F::kSignBit));
    if (!w.term.visit([&](auto at) { return search_by_shortcut(w, at, one_block, done, stop); }))
      search_with_no_leak(w, done, stop);
    one_block.keep(w);
  }
  w.term.visit([&](auto at) { respond_at_ends(w, at); });
}

}  // namespace jaxasc::JAXASC_TARGET
