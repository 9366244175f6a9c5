// A shortcut for short rows with a Linear cost. Every price is one of the row's costs, or 0, so the
// rounds can bisect their ranks, which have far fewer bits. The brackets come out the same.
#pragma once

#include "bisection/search.h"

namespace jaxasc::JAXASC_TARGET {

template <class Layout>
JAXASC_PASS void search_by_rank(Work<Layout>& w, const Column<typename Layout::F::Pack> costs) {
  JAXASC_TYPES(Layout);
  const Layout tile = w.tile;
  const Column<P> keys = w.x, ranks = w.prices, least = w.x_low, most = w.x_high, low = w.low_keys;
  const int n = tile.n();
  int bits = 2;
  while ((1 << (bits - 1)) < n + 2) ++bits;
  const Int bottom = bit_of_round<Int>(0, bits);

  // A comparison that holds is -1. Ranks count from the price 0, as keys do.
  const auto below = [=](I key) {
    return -tile.reduce(I{}, Total{}, [=](int j) { return I(F::bits(keys[j]) < key); });
  };
  tile.each([=](int i) { keys[i] = F::from_bits(F::to_key(costs[i])); });
  const I negatives = below(I{});
  tile.each([&](int i) {
    ranks[i] = F::from_bits(below(F::bits(keys[i])) - negatives - I(F::bits(keys[i]) > 0));
    least[i] = w.lower[i] - w.alpha[i];
    most[i] = w.upper[i] - w.alpha[i];
    low[i] = F::from_bits(F::keys(bottom));
  });

  const auto gain = [=](int i, I rank) { return rank < F::bits(ranks[i]) ? least[i] : most[i]; };
  for (int count = 0; count < bits; ++count) {
    w.unit = bit_of_round<Int>(count, bits);
    w.one_sided ? one_sided_round(w, gain) : two_sided_round<false>(w, gain);
  }

  tile.each([=](int i) {
    const I rank = F::bits(low[i]) + 1;
    const I key = tile.reduce(
        I{}, [](I a, I b) { return a | b; },
        [=](int j) { return I(F::bits(ranks[j]) == rank) & F::bits(keys[j]); });
    const I infinite = rank < 0 ? F::keys(F::kBottom) : F::keys(F::kTop - 1);
    low[i] = F::from_bits(((rank == bottom + 1) | (rank == -bottom)) ? infinite : key - 1);
  });
}

}  // namespace jaxasc::JAXASC_TARGET
