! Calls each function of the Fortran module, and prints what it gave.
program host
  use model_model
  implicit none
  type(model_sim) :: sim
  real(model_real) :: p(MODEL_N_PARAMETERS), y(MODEL_N_OUTPUTS), field(MODEL_N_FIELD), part(2)
  real(model_real) :: u(MODEL_N_INPUTS, 3, 2), states(MODEL_N_STATE, 3, 2), ys(MODEL_N_OUTPUTS, 3, 2)
  integer :: statuses(2)
  type(model_linearization) :: lin
  type(model_observer) :: observer
  real(model_real) :: y_std(MODEL_N_OUTPUTS), p_std(MODEL_N_PARAMETERS), before(MODEL_N_OUTPUTS)

  p(MODEL_PARAMETER_P0) = 2
  p(MODEL_PARAMETER_P1) = 3
  u = reshape([1, 2, 3, 4, 5, 6, 1, 2, 3, 4, 5, 6], shape(u))
  if (model_self_test() /= 0) stop 1
  if (model_start(sim, p) /= 0) stop 2
  if (model_step_ramp(sim, u(:, 1, 1), u(:, 2, 1)) /= 0) stop 3
  if (model_step_ramp(sim, u(:, 2, 1), u(:, 3, 1)) /= 0) stop 4
  call model_outputs(sim, y)
  call model_field(sim, field)
  if (model_field_part(sim, 2, part) /= 0) stop 5
  if (model_rollout(spread(p, 2, 2), u, states, ys, statuses) /= 0) stop 6
  print *, storage_size(sim) / 8, model_time(sim), y, field(2:3), part, ys(:, 3, 2)
  if (model_rollout(spread(p, 2, 2), u(:, :2, :), states, ys, statuses) /= MODEL_BAD_RANGE) stop 7
  if (model_start_from_field(sim, p, field) /= 0) stop 8
  if (model_step(sim, 100 * u(:, 1, 1)) /= MODEL_OUTSIDE_INPUTS) stop 9

  if (model_start(observer%sim, p) /= 0) stop 10
  if (model_observer_start(observer, 1.0_model_real, 0 * p) /= 0) stop 11
  if (model_linearize(observer%sim, u(:, 1, 1), u(:, 2, 1), lin) /= 0) stop 12
  if (model_observer_predict(observer, u(:, 1, 1), u(:, 2, 1)) /= 0) stop 13
  if (any(abs(lin%next_state - observer%sim%state(:MODEL_N_STATE)) > 1e-6)) stop 14
  call model_outputs(observer%sim, before)
  if (model_observer_correct(observer, before + 0.1, 0 * y + 0.001) /= 0) stop 15
  call model_outputs(observer%sim, y)
  if (sum((y - before - 0.1)**2) > 0.015 .or. any(observer%innovations <= 0)) stop 16
  call model_observer_std(observer, y_std, p_std)
  if (model_observer_field_std(observer, 2, part) /= 0) stop 17
  if (any(abs(part - y_std(2:3)) > 1e-6) .or. any(p_std > 0)) stop 18
end program
