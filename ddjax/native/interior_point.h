// The interior-point method of ddjax/sdp/interior_point.py, with one program in each lane.
// A lane whose program is finished takes the next one from the queue.
#pragma once

#include "cones.h"

namespace ddjax::DDJAX_ISA {

constexpr double kLadder[16] = {0,    1e-4, 0.004, 0.03, 0.12, 0.25, 0.4,   0.55,
                                0.68, 0.79, 0.87,  0.93, 0.97, 0.99, 0.998, 1.1};
constexpr double kBackOff = 0.4, kCentringRate = 0.2, kCentringFloor = 1e-5, kNearlySolved = 1e-6;
constexpr double kRegularisation = 3e-14, kTiny = 2.3e-308, kInfinity = __builtin_inf();
constexpr int kMostRaises = 60;

class InteriorPoint {
 public:
  InteriorPoint(const SolveJob& job, Queue& queue)
      : job_(job), queue_(queue), F(Reader(job.layout)), n(F.variables) {
    for (Array* vector : {&c, &x, &dx, &base, &residual}) vector->resize(n + 1);
    for (Array* value : {&S, &Z, &S_inverse, &dS, &dZ, &target, &relative}) value->resize(F.length);
    H.resize(n * n);
    x[n] = all(1);
  }

  void run() {
    for (int lane = 0; lane < kLanes; ++lane) refill(lane);
    while (any(busy)) {
      const Mask moved = step();
      iterations += 1;
      const Lanes value = dot(c.data(), x.data(), n);
      const Lanes enough = (early_stop[0] + early_stop[1] * value) / (1 + abs(value));
      Mask at_goal = moved & (value <= goal);
      if (any(at_goal & (shift > 0))) at_goal &= (shift == 0) | is_feasible();
      const Mask going = moved & ~at_goal & (error > max(all(job_.tolerance), enough)) &
                         (iterations < job_.max_iterations);
      for (int lane = 0; lane < kLanes; ++lane)
        if (busy[lane] && !going[lane]) {
          retire(lane);
          refill(lane);
        }
    }
  }

 private:
  // One step. Returns the lanes that could take it.
  Mask step() {
    F.apply(x, shift, S);
    if (any(fresh) && !job_.centring) move_inside();
    F.inverse(S, S_inverse);
    if (any(fresh))
      for (int i = 0; i < F.length; ++i) Z[i] = fresh ? first_mu * S_inverse[i] : Z[i];
    fresh = Mask{};
    prepare_newton();

    const Lanes mu = dot(S.data(), Z.data(), F.length) / F.order;
    if (job_.centring) {
      const Lanes next_mu = max(kCentringRate * mu, barrier);
      for (int i = 0; i < F.length; ++i) target[i] = next_mu * S_inverse[i];
    } else {
      predict(mu);
    }
    newton<true>();
    const Steps reach = longest_steps(1);
    return advance(reach.primal.taken(), reach.dual.taken());
  }

  // After a step, which leaves its slack in dS.
  Mask is_feasible() {
    F.identity(target);
    return F.interior(dS, target, -shift);
  }

  // Raise the shift and μ of a new program until S > μ/2.
  void move_inside() {
    F.identity(dS);
    for (int tries = 0; tries < kMostRaises; ++tries) {
      const Mask outside = fresh & ~F.interior(S, dS, -0.5 * first_mu);
      if (!any(outside)) return;
      const Lanes raise = outside ? 3 * first_mu : Lanes{};
      for (int i = 0; i < F.length; ++i) S[i] += raise * dS[i];
      shift += raise;
      first_mu += outside ? first_mu : Lanes{};
    }
  }

  // Mehrotra's target: the further a step straight at the optimum gets, the lower the next μ.
  // It also makes up for that step's second-order term dZ dS S⁻¹.
  void predict(Lanes mu) {
    newton<false>();
    const Steps reach = longest_steps(2);
    const Lanes primal = min(reach.primal.passed, all(1)), dual = min(reach.dual.passed, all(1));
    Lanes gap = {};
    for (int i = 0; i < F.length; ++i) gap += (S[i] + primal * dS[i]) * (Z[i] + dual * dZ[i]);
    const Lanes ratio = min(abs(gap) / (F.order * mu), all(1)), next_mu = ratio * sqrt(ratio) * mu;
    F.product(dZ, relative, target);
    F.symmetrise(target, target, [&](int i, Lanes term) { return next_mu * S_inverse[i] - term; });
  }

  // Factor the Schur complement, and form the part of the right side that both directions share.
  void prepare_newton() {
    F.schur(Z, S_inverse, H);
    for (int k = 0; k < n; ++k) H[k * n + k] = H[k * n + k] * (1 + kRegularisation) + kTiny;
    factor(H.data(), n);
    for (int k = 0; k < n; ++k) base[k] = -c[k];
    if (!any(shift > 0)) return;
    F.product(Z, S_inverse, target);
    F.symmetrise(target, target, [&](int, Lanes entry) { return shift * entry; });
    F.add_adjoint(target, base);
  }

  // The step after which the dual is feasible and Z + dZ + Z dS S⁻¹ meets the target.
  template <bool kHasTarget>
  void newton() {
    dx = base;
    if (kHasTarget) F.add_adjoint(target, dx);
    substitute(H.data(), n, dx.data());
    dx[n] = Lanes{};
    F.apply(dx, -shift, dS);
    F.product(S_inverse, dS, relative);
    F.product(Z, relative, dZ);
    F.symmetrise(dZ, dZ, [&](int i, Lanes entry) {
      return kHasTarget ? target[i] - Z[i] - entry : -Z[i] - entry;
    });
  }

  // A bisection on the ladder: the highest rung that has passed, and the one below it.
  struct Search {
    int rung[kLanes] = {};
    Lanes passed = {};

    Lanes ladder(int offset) const {
      Lanes step;
      for (int lane = 0; lane < kLanes; ++lane)
        step[lane] = kLadder[rung[lane] + offset < 0 ? 0 : rung[lane] + offset];
      return step;
    }
    void record(Mask inside, int stride, Lanes step) {
      for (int lane = 0; lane < kLanes; ++lane) rung[lane] += stride & inside[lane];
      passed = inside ? step : passed;
    }
    Lanes taken() const { return min(passed - kBackOff * (passed - ladder(-1)), all(1)); }
  };
  struct Steps {
    Search primal, dual;
  };

  Steps longest_steps(int finest_stride) {
    Steps steps;
    for (int stride = 8; stride >= finest_stride; stride /= 2) {
      const Lanes primal = steps.primal.ladder(stride), dual = steps.dual.ladder(stride);
      const Mask primal_inside = F.interior(S, dS, primal), dual_inside = F.interior(Z, dZ, dual);
      steps.primal.record(primal_inside, stride, primal);
      steps.dual.record(dual_inside, stride, dual);
    }
    return steps;
  }

  // Take the step, unless it is empty or rounding has begun to undo the progress.
  Mask advance(Lanes primal, Lanes dual) {
    for (int k = 0; k < n; ++k) dx[k] = x[k] + primal * dx[k];
    for (int i = 0; i < F.length; ++i) {
      dS[i] = S[i] + primal * dS[i];
      dZ[i] = Z[i] + dual * dZ[i];
    }
    const Lanes next_shift = (1 - primal) * shift, next_error = measure(dx, dS, dZ, next_shift);
    const Mask spoilt = (error < kNearlySolved) & (next_error > error);
    const Mask moved = busy & (primal > 0) & (dual > 0) & ~spoilt;
    for (int k = 0; k < n; ++k) x[k] = moved ? dx[k] : x[k];
    for (int i = 0; i < F.length; ++i) Z[i] = moved ? dZ[i] : Z[i];
    shift = moved ? next_shift : shift;
    error = moved ? next_error : error;
    return moved;
  }

  // How far the iterate is from feasible, and from the optimum or the point on the central path.
  Lanes measure(const Array& x, const Array& S, const Array& Z, Lanes shift) {
    for (int k = 0; k < n; ++k) residual[k] = -c[k];
    F.add_adjoint(Z, residual);
    Lanes infeasibility = {}, scale = {};
    for (int k = 0; k < n; ++k) {
      infeasibility = max(abs(residual[k]), infeasibility);
      scale = max(abs(c[k]), scale);
    }
    Lanes distance;
    if (job_.centring) {
      F.product(S, Z, relative);
      distance = sqrt(abs(F.squared_distance(relative, barrier))) / (barrier + kCentringFloor);
    } else {
      distance = abs(dot(S.data(), Z.data(), F.length)) / (1 + abs(dot(c.data(), x.data(), n)));
    }
    return max(distance, max(infeasibility / (1 + scale), shift));
  }

  void refill(int lane) {
    std::int64_t next;
    while ((next = queue_.next++) < queue_.size && is_left_out(next)) leave_out(next);
    problem_[lane] = next;
    busy[lane] = fresh[lane] = next < queue_.size ? -1 : 0;
    shift[lane] = 0;
    if (!busy[lane]) return;
    F.load(lane, next, job_.scalar_entries, job_.block_numbers);
    load(c.data(), lane, job_.objective, next, n);
    load(x.data(), lane, job_.start, next, n);
    load(early_stop, lane, job_.early_stop, next, 2);
    shift[lane] = job_.shift[next];
    first_mu[lane] = job_.mu[next];
    barrier[lane] = job_.barrier[next];
    error[lane] = kInfinity;
    iterations[lane] = 0;
    goal[lane] = job_.goal ? job_.goal[next] : -kInfinity;
    if (!job_.first_duals || job_.mu[next] != 0) return;
    load(Z.data(), lane, job_.first_duals, next, F.length);
    fresh[lane] = 0;
  }

  bool is_left_out(std::int64_t problem) const {
    return job_.goal && job_.goal[problem] == kInfinity;
  }

  void leave_out(std::int64_t problem) {
    std::copy_n(job_.start + problem * n, n, job_.x + problem * n);
    std::fill_n(job_.duals + problem * F.length, F.length, 0.0);
    job_.error[problem] = kInfinity;
    job_.iterations[problem] = job_.last_shift[problem] = 0;
  }

  void retire(int lane) {
    const std::int64_t done = problem_[lane];
    store(job_.x, done, n, x.data(), lane);
    store(job_.duals, done, F.length, Z.data(), lane);
    job_.error[done] = error[lane];
    job_.iterations[done] = iterations[lane];
    if (job_.last_shift) job_.last_shift[done] = shift[lane];
  }

  const SolveJob& job_;
  Queue& queue_;
  std::int64_t problem_[kLanes] = {};
  Mask busy = {}, fresh = {};

  Cones F;
  const int n;
  Array c, x, dx, base, residual, H;
  Array S, Z, S_inverse, dS, dZ, target;
  Array relative;  // S⁻¹ dS
  Lanes shift = {}, barrier = {}, first_mu = {}, error = {}, iterations = {};
  Lanes early_stop[2] = {}, goal = {};
};

}  // namespace ddjax::DDJAX_ISA
