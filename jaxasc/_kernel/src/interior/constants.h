// The interior point method's tolerances and limits. Python reads them from here.
#pragma once

namespace jaxasc {

// How many times the method gets nearer to the optimum and tries to polish.
constexpr int kAttempts = 5;
// The most in one attempt. About 10 are usual, and a steep penalty adds as many again.
constexpr int kIterations = 50;
// Mehrotra's steps can go round in a cycle. After so many in one attempt, sigma is at least this.
constexpr int kPatience = 20;
constexpr double kCautiousSigma = 0.25;
// The relative mu and residuals at which the active set usually shows, in each precision.
constexpr double kFirstTarget32 = 1e-4, kFirstTarget64 = 1e-7;
// Each further attempt raises the target to this power.
constexpr double kTightening = 1.5;
// In units of epsilon squared. Each slack or its multiplier is then within rounding of 0, so the
// point passes the check even where the active set stays in doubt.
constexpr int kLastTarget = 8;
// No step aims below this part of the last target, where slacks would drown in rounding.
constexpr double kUndershoot = 0.25;
// No attempt waits for residuals smaller than this.
constexpr int kResidualUlps = 64;
// A step that doubles a price may leave the balance off by this much. Bounds that only rounding
// keeps from being met would otherwise drive the prices to infinity.
constexpr int kGiveUlps = 1;
// How much of the way to the boundary a step may go.
constexpr double kStepFraction = 0.99;
// A slack is measured afresh from its variable, if that changes it by less than this part.
constexpr double kRealignment = 0.0625;
// The most that the line search tries, for a cost that is not quadratic.
constexpr int kHalvings = 30;
// A step is halved if the slopes depart from their model by more than this part of its change.
constexpr double kModelTrust = 0.9;
// The rounding of a slope, which the line search and the polish disregard.
constexpr int kSlopeUlps = 8;
// The polish takes a variable to be on every knot that is this near: one may lie beside a bound.
constexpr int kKnotUlps = 4;
// Newton steps on the active set. One or two settle a row whose active set was right.
constexpr int kPolishSteps = 5;
// For so long the balance must hold as the rounded optimum's does: misses add up along the row.
constexpr int kStrictSteps = 3;
constexpr double kBalanceUlps = 0.5;
// The polish gives flat variables a relative curvature, and held ones a compliance, of epsilon to
// this power. That keeps its system regular, and two steps leave an error below epsilon.
constexpr double kProximalPower = 0.6;
// Curvature excuses a slope only over this part of the way to a bound, which may be a pole.
constexpr double kPoleReach = 0.015625;
// The part of a row's typical size, and typical price, that counts in every tolerance.
constexpr double kFloor = 0.0625;
// The backward error that the final check allows.
constexpr int kCheckUlps = 64;
// The kernel takes a sum of so many built-in terms as one cost.
constexpr int kMostTerms = 6;

// A network is solved through its normal equations, which square the range of the curvatures. So
// they have a floor until mu is less, and the polish a milder power and a nearer start.
constexpr double kNetworkCurvature = 1e-9, kNetworkProximalPower = 0.375, kNetworkTarget = 1e-10;
// That floor also sets how far rounding lets the prices move in a step. Where the balances lag
// behind mu, as in a sliver of a feasible set, it rises to this many epsilons over their miss, if
// that miss is more than so many.
constexpr int kStiffeningUlps = 64, kLagUlps = 16;
// The diagonal is raised by this much, so that rounding leaves the matrix positive definite.
constexpr int kPivotUlps = 8;
// Prices, or amounts, of so many times their guess are on their way to infinity.
constexpr double kDiverged = 1e12;

}  // namespace jaxasc
