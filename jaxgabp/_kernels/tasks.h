// The work on each frame of a call, from the caller's arrays to the results.
#pragma once

#include "batch.h"
#include "demapping.h"
#include "expectation.h"
#include "verdict.h"

namespace gabp {

// The arrays of a call, in the order of native.py. Each has the same number of batch axes.
enum Operand : std::int8_t {
  kMatrix,
  kRidge,
  kGiven,
  kGuess,
  kRtol,
  kAtol,
  kMaxStepsOperand,
  kOperands
};
enum Output : std::int8_t { kX, kStatus, kResidual, kSteps, kGain, kError, kLlr, kOutputs };
// The frame's number in the outputs is walked like one more array.
using BatchCursor = Cursor<kOperands + 1>;

// How the caller stores the matrix, if not in the working type.
enum class Storage : std::int8_t { kWorking, kReal, kInt8 };

struct Call {
  Plan plan;
  Storage storage;
  bool has_guess;
  Index bits_per_symbol;  // 0 for no LLRs.
  bool exact_llr;
  Index refits;
  std::array<const void*, kOperands> operands;
  std::array<void*, kOutputs> outputs;

  template <class U>
  [[nodiscard]] const U* operand(Operand which, const BatchCursor::Offsets& at,
                                 Index length = 1) const {
    return static_cast<const U*>(operands[which]) + at[which] * length;
  }

  template <class U>
  [[nodiscard]] U* output(int which, Index frame, Index length = 1) const {
    return static_cast<U*>(outputs[which]) + frame * length;
  }
};

// One thread's scratch memory, and its work.
template <class T, bool kComplex>
class Worker {
 public:
  Worker(const Call& call, BatchCursor cursor)
      : call_(call),
        cursor_(std::move(cursor)),
        system_(call.plan),
        refinement_(system_),
        levels_(std::max<Index>(call.bits_per_symbol, 1)),
        entries_(call.plan.rows * call.plan.columns),
        converted_(call.storage == Storage::kWorking ? 0 : kParts * entries_) {}

  void run(Index first, Index last) {
    cursor_.seek(first);
    for (Index frame = first; frame < last;) {
      std::array<BatchCursor::Offsets, kGroup> group;
      std::array<const T*, kGroup> given;
      const bool is_new = !is_loaded(cursor_.offsets());
      loaded_ = {cursor_.offsets()[kMatrix], cursor_.offsets()[kRidge]};
      Index count = 0;
      for (; count < kGroup && frame < last && is_loaded(cursor_.offsets()); ++count, ++frame) {
        group[count] = cursor_.offsets();
        given[count] = call_.operand<T>(kGiven, group[count], given_length());
        cursor_.advance();
      }
      look_ahead(cursor_.offsets());
      if (is_new) system_.load(matrix(loaded_[0]), *call_.operand<T>(kRidge, group[0]));
      system_.residuals.expect(given, count);
      for (Index place = 0; place < count; ++place) solve(group[place], place);
    }
  }

 private:
  static constexpr Index kParts = kComplex ? 2 : 1;
  static constexpr Index kGroup = Residuals<T, kComplex>::kGroup;
  // An inverse with a larger relative error than this supports no LLR. As in reliability.py.
  static constexpr T kUsableError = 0.1;

  [[nodiscard]] Index given_length() const {
    return call_.plan.observed ? system_.height : system_.size;
  }

  [[nodiscard]] bool is_loaded(const BatchCursor::Offsets& at) const {
    return at[kMatrix] == loaded_[0] && at[kRidge] == loaded_[1];
  }

  void look_ahead(const BatchCursor::Offsets& next) {
    const Index given = given_length() * sizeof(T);
    system_.ahead.aim(call_.operand<char>(kGiven, next, given), kGroup * given);
    if (next[kMatrix] == loaded_[0]) return;
    for (Index bytes = 0; bytes < std::min<Index>(given, 2048); bytes += 256)
      system_.ahead.template fetch<4>();
    const Index item = call_.storage == Storage::kInt8 ? 1 : sizeof(T);
    const Index bytes = entries_ * item * (call_.storage == Storage::kWorking ? kParts : 1);
    system_.ahead.aim(call_.operand<char>(kMatrix, next, bytes), bytes);
  }

  const T* matrix(Index number) {
    const auto convert = [&](const auto* all) {
      const auto* __restrict from = all + number * entries_;
      T* __restrict to = converted_.data();
      Index i = 0;
      for (const Index count = entries_; i + 64 <= count;
           i += 64) {  // A fixed length is vectorised.
        for (Index j = 0; j < 64; ++j) to[kParts * (i + j)] = from[i + j];
      }
      for (; i < entries_; ++i) to[kParts * i] = from[i];
      return converted_.data();
    };
    const void* all = call_.operands[kMatrix];
    if (call_.storage == Storage::kInt8) return convert(static_cast<const std::int8_t*>(all));
    if (call_.storage == Storage::kReal) return convert(static_cast<const T*>(all));
    return static_cast<const T*>(all) + number * kParts * entries_;
  }

  void solve(const BatchCursor::Offsets& at, Index place) {
    const Index frame = at[kOperands], size = system_.size;
    const T rtol = *call_.operand<T>(kRtol, at);
    Verdict verdict = refinement_.solve({
        call_.operand<T>(kGiven, at, given_length()),
        call_.has_guess ? call_.operand<T>(kGuess, at, size) : nullptr,
        rtol,
        *call_.operand<T>(kAtol, at),
        *call_.operand<std::int32_t>(kMaxStepsOperand, at),
        place,
    });
    if (call_.plan.variances) {
      write_soft_outputs(
          frame, verdict.status <= kPrecisionLimit && system_.inverse_error() < kUsableError);
      const T error = system_.inverse_error(), default_rtol = sizeof(T) == 4 ? 1e-5 : 1e-10;
      if (!(error * error <= (rtol > 0 ? rtol : default_rtol)))
        verdict.status = std::max(verdict.status, kPrecisionLimit);
    }
    std::copy_n(refinement_.answer().data(), size, call_.output<T>(kX, frame, size));
    *call_.output<std::int32_t>(kStatus, frame) = verdict.status;
    *call_.output<T>(kResidual, frame) = static_cast<T>(verdict.residual);
    *call_.output<std::int32_t>(kSteps, frame) = static_cast<std::int32_t>(verdict.steps);
  }

  void write_soft_outputs(Index frame, bool known) {
    const Index users = call_.plan.columns, bits = call_.bits_per_symbol, axes = bits == 1 ? 1 : 2;
    T *gains = call_.output<T>(kGain, frame, users),
      *errors = call_.output<T>(kError, frame, users);
    T* llr = call_.output<T>(kLlr, frame, users * bits);
    if (!known) {
      std::fill_n(gains, users, std::numeric_limits<T>::quiet_NaN());
      std::fill_n(errors, users, 1);
      std::fill_n(llr, users * bits, 0);
      return;
    }
    const Array<T>& x = refinement_.answer();
    for (Index k = 0; k < x.vectors(); ++k) {
      const auto [gain, error] = system_.reliability(k);
      // Real noise has all of its variance on the one axis. The floor keeps the ratios finite.
      const Vec<T> spread = max(error, splat(least_error_)) * static_cast<T>(kComplex ? 1 : 2);
      const auto ratios =
          bits > 0 ? log_likelihood_ratios(levels_, x.vec(k), gain, spread, call_.exact_llr)
                   : std::array<Vec<T>, Levels<T>::kMostBits>{};
      for (Index lane = 0, user = k * kLanes<T> / kParts; lane < kLanes<T> && user < users;
           lane += kParts, ++user) {
        gains[user] = gain[lane];
        errors[user] = error[lane];
        for (Index bit = 0; bit < bits; ++bit)
          llr[user * bits + bit] = ratios[bit / 2][lane + bit % axes];
      }
    }
  }

  const Call& call_;
  BatchCursor cursor_;
  System<T, kComplex> system_;
  Refinement<System<T, kComplex>> refinement_;
  Levels<T> levels_;
  T least_error_ = std::pow(kTiny<T>, T(0.4));
  Index entries_;
  Array<T> converted_;
  std::array<Index, 2> loaded_{-1, -1};
};

// The same for expectation propagation. The guess holds the priors, and the outputs are the sites'
// means and precisions.
template <class T>
class SiteWorker {
 public:
  SiteWorker(const Call& call, BatchCursor cursor)
      : call_(call),
        cursor_(std::move(cursor)),
        sites_(call.plan.rows, call.plan.columns, call.bits_per_symbol) {}

  void run(Index first, Index last) {
    const Index rows = call_.plan.rows, size = call_.plan.columns, entries = rows * size;
    const Index priors = size * Levels<T>(call_.bits_per_symbol).count;
    cursor_.seek(first);
    for (Index frame = first; frame < last; ++frame) {
      const BatchCursor::Offsets at = cursor_.offsets();
      cursor_.advance();
      sites_.ahead.aim(call_.operand<T>(kMatrix, cursor_.offsets(), entries), entries * sizeof(T));
      sites_.fit({call_.operand<T>(kMatrix, at, entries), rows, size},
                 call_.operand<T>(kGiven, at, rows), *call_.operand<T>(kRidge, at),
                 call_.operand<T>(kGuess, at, priors), call_.refits);
      std::copy_n(sites_.mean.data(), size, call_.output<T>(0, at[kOperands], size));
      std::copy_n(sites_.precision.data(), size, call_.output<T>(1, at[kOperands], size));
    }
  }

 private:
  const Call& call_;
  BatchCursor cursor_;
  Sites<T> sites_;
};

}  // namespace gabp
