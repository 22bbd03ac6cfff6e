! A copper rod carries heat from a furnace to the plate, which it touches at the first heater.
!
! The rod is solved here, by finite volumes and backward Euler. The heat through the contact depends
! on both temperatures at the end of the step, so each step is repeated from a saved state until
! the two solvers agree on it.
program rod_on_plate
  use plate_model
  implicit none
  integer, parameter :: dp = kind(1d0), cells = 20
  real(dp), parameter :: furnace = 550, ambient = 293.15_dp    ! K
  real(dp), parameter :: link = 8, contact = 0.4_dp            ! W/K: between cells, and to the plate
  real(dp), parameter :: inertia = 1.7_dp / PLATE_DT           ! W/K: a cell's capacity over a step
  type(plate_sim) :: plate, saved
  real(plate_real) :: parameters(PLATE_N_PARAMETERS), powers(PLATE_N_INPUTS)
  real(plate_real) :: outputs(PLATE_N_OUTPUTS), field(PLATE_N_FIELD)
  real(dp) :: rod(cells), trial(cells), heat, spot
  integer :: status, iteration

  parameters(PLATE_PARAMETER_CONDUCTIVITY) = 30
  parameters(PLATE_PARAMETER_FILM) = 20
  if (plate_self_test() /= 0) error stop "The self-test failed."
  if (plate_start(plate, parameters) /= 0) error stop "The parameters are out of range."
  rod = ambient
  spot = ambient
  powers = 0

  print "(a)", "time,heat,rod_tip,under_heater1,hottest"
  do while (plate_time(plate) < 400)
    saved = plate
    do iteration = 1, 30
      trial = conducted(rod, spot)
      heat = contact * (trial(cells) - spot)
      plate = saved
      powers(PLATE_INPUT_HEATER1) = real(heat, plate_real)
      status = plate_step(plate, powers)
      if (status < 0) error stop "The plate's step failed."
      call plate_outputs(plate, outputs)
      if (abs(outputs(PLATE_OUTPUT_UNDER_HEATER1) - spot) < 1d-3) exit
      spot = outputs(PLATE_OUTPUT_UNDER_HEATER1)
    end do
    if (iteration > 30) error stop "The solvers did not agree."
    if (status > 0) error stop "The plate has left what training covered."
    rod = trial
    call plate_field(plate, field)
    print "(f0.1, 4(',', f0.4))", plate_time(plate), heat, rod(cells), spot, maxval(field)
  end do

contains

  ! The rod a step later, if the plate is then at `far` under its tip. Thomas's algorithm.
  function conducted(old, far) result(new)
    real(dp), intent(in) :: old(cells), far
    real(dp) :: new(cells), diagonal(cells)
    integer :: i

    diagonal = inertia + 2 * link
    diagonal(cells) = inertia + link + contact
    new = inertia * old
    new(1) = new(1) + link * furnace
    new(cells) = new(cells) + contact * far
    do i = 2, cells
      diagonal(i) = diagonal(i) - link**2 / diagonal(i - 1)
      new(i) = new(i) + link * new(i - 1) / diagonal(i - 1)
    end do
    new(cells) = new(cells) / diagonal(cells)
    do i = cells - 1, 1, -1
      new(i) = (new(i) + link * new(i + 1)) / diagonal(i)
    end do
  end function
end program
