! One ball, for A = diag(-2, 1) in compressed rows that count from 1.
program ball
  use, intrinsic :: iso_c_binding
  implicit none
  interface
    type(c_ptr) function ballqp_problem_new_csr(n, starts, columns, values) bind(c)
      import
      integer(c_size_t), value :: n
      integer(c_int64_t), intent(in) :: starts(*), columns(*)
      real(c_double), intent(in) :: values(*)
    end function
    integer(c_int) function ballqp_add_ball(problem, center, radius) bind(c)
      import
      type(c_ptr), value :: problem, center
      real(c_double), value :: radius
    end function
    integer(c_int) function ballqp_solve(problem, settings, solution) bind(c)
      import
      type(c_ptr), value :: problem, settings
      type(c_ptr), intent(out) :: solution
    end function
    real(c_double) function ballqp_solution_objective(solution) bind(c)
      import
      type(c_ptr), value :: solution
    end function
    subroutine ballqp_solution_free(solution) bind(c)
      import
      type(c_ptr), value :: solution
    end subroutine
    subroutine ballqp_problem_free(problem) bind(c)
      import
      type(c_ptr), value :: problem
    end subroutine
  end interface
  type(c_ptr) :: problem, solution
  real(c_double) :: value

  problem = ballqp_problem_new_csr(2_c_size_t, int([1, 2, 3], c_int64_t), int([1, 2], c_int64_t), [-2d0, 1d0])
  if (ballqp_add_ball(problem, c_null_ptr, 3d0) /= 0) error stop "bad ball"
  if (ballqp_solve(problem, c_null_ptr, solution) /= 0) error stop "no solve"
  value = ballqp_solution_objective(solution)
  print '("f = ", f0.6)', value
  if (abs(value + 9) > 1d-9) error stop "wrong value"
  call ballqp_solution_free(solution)
  call ballqp_problem_free(problem)
end program
