! Calls each function of the Fortran module, and prints what it gave.
program host
  use model_model
  implicit none
  type(model_sim) :: sim
  real(model_real) :: p(MODEL_N_PARAMETERS), y(MODEL_N_OUTPUTS), field(MODEL_N_FIELD), part(2)
  real(model_real) :: u(MODEL_N_INPUTS, 3, 2), states(MODEL_N_STATE, 3, 2), ys(MODEL_N_OUTPUTS, 3, 2)
  integer :: statuses(2)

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
end program
