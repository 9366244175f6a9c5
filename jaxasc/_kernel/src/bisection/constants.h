// The constants of bisection. Those that Python has too are explained there, under the same name,
// and a test holds the two equal.
#pragma once

namespace jaxasc {

constexpr int kOptimalityUlps = 256;
constexpr int kTermUlps = 4;
constexpr int kBoundUlps = 8;
constexpr int kAbsorbedUlps = 192;
constexpr int kMostSharers = 24;
constexpr int kFillUlps = 2;
constexpr int kFilled = 2;
constexpr int kSweepUlps = 4;
constexpr int kTieUlps = 64;
constexpr int kDiscountUlps = 256;

// The rest are the kernel's own, for its shortcuts.

// A search that stops early is kept only if its slopes are as good as a full one's,
constexpr int kEarlyUlps = 8;
// and its levels within this part of the worst-case bound, which is what rounding usually does.
constexpr double kUsualRounding = 1.0 / 16;
// The odds that any variable meets a bound within its bracket are n / 2^rounds. A search first
// stops when they are 1 in 2 to this power.
constexpr int kSafetyRounds = 4;
// Cheap rounds buy better odds, since one row that fails holds up its whole tile.
constexpr int kCheapRounds = 2;
// A curved H needs half the digits and this many more, or the secant's error often fails the check.
constexpr int kSecantMargin = 4;
// A row that fails there gets this many more rounds before its second stop.
constexpr int kRetryRounds = 7;
// Ranking a row takes n^2 comparisons, which up to this n cost less than the rounds that it saves.
constexpr int kLongestRanked = 96;
// A stop costs about as much as this many rounds, so none is made nearer than that to the end.
constexpr int kStopCost = 6;
// An even grid is tried if the largest slope is at most this many times the median,
constexpr int kGreatestSkew = 64;
// and takes about this many rounds to narrow down from the one to the other.
constexpr int kSkewRounds = 4;
// The next tile is fetched over this many rounds, or this many sums where a row is one block.
constexpr int kPrefetchRounds = 16, kPrefetchSums = 8;
// Secant steps may lag behind bisection by this many rounds. They often near a root from one side.
constexpr int kSpareSecants = 6;
// They begin after this many halvings, or on an even grid after the second number.
constexpr int kHalvings = 2, kEvenHalvings = 4;
// The grid's width over the largest slope: both signs, and a margin so that no price is at its end.
constexpr double kGridWidth = 2.0625;

}  // namespace jaxasc
