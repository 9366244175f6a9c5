// The constants of the interior point method. constants.py explains them, and a test holds the two
// equal.
#pragma once

namespace jaxasc {

constexpr int kAttempts = 5;
constexpr int kIterations = 50;
constexpr int kPatience = 20;
constexpr double kCautiousSigma = 0.25;
constexpr double kFirstTarget32 = 1e-4;
constexpr double kFirstTarget64 = 1e-7;
constexpr double kTightening = 1.5;
constexpr int kLastTarget = 8;
constexpr double kUndershoot = 0.25;
constexpr int kResidualUlps = 64;
constexpr int kGiveUlps = 1;
constexpr double kStepFraction = 0.99;
constexpr double kRealignment = 0.0625;
constexpr int kHalvings = 30;
constexpr double kModelTrust = 0.9;
constexpr int kSlopeUlps = 8;
constexpr int kKnotUlps = 4;
constexpr int kPolishSteps = 5;
constexpr int kStrictSteps = 3;
constexpr double kBalanceUlps = 0.5;
constexpr double kProximalPower = 0.6;
constexpr double kPoleReach = 0.015625;
constexpr double kFloor = 0.0625;

}  // namespace jaxasc
