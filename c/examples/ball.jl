# Minimises -x₁² + x₂²/2 in the ball of radius 3, where the least value is -9: with a stored matrix, and with a callback.
using LinearAlgebra, SparseArrays

const lib = "libballqp_c"
const Handle = Ptr{Cvoid}
const OPTIMAL = 0

check(code) = code == 0 || error(unsafe_string(@ccall lib.ballqp_last_error()::Cstring))

"The compressed columns of a symmetric matrix are its compressed rows."
function stored(A::SparseMatrixCSC{Float64,Int64})
    @ccall lib.ballqp_problem_new_csr(A.n::Csize_t, A.colptr::Ptr{Int64}, A.rowval::Ptr{Int64}, A.nzval::Ptr{Cdouble})::Handle
end

"y = Ax, where the context points to a `Ref` of A. No exception may leave a callback."
function apply(context::Handle, x::Ptr{Cdouble}, y::Ptr{Cdouble})::Cint
    try
        A = unsafe_pointer_to_objref(context)[]
        mul!(unsafe_wrap(Array, y, size(A, 1)), A, unsafe_wrap(Array, x, size(A, 2)))
        return 0
    catch
        return 1
    end
end

"The problem keeps a pointer to `matrix`, which must outlive it."
function matrix_free(matrix::Ref)
    callback = @cfunction(apply, Cint, (Handle, Ptr{Cdouble}, Ptr{Cdouble}))
    @ccall lib.ballqp_problem_new(size(matrix[], 1)::Csize_t, callback::Handle, pointer_from_objref(matrix)::Handle)::Handle
end

"The proved least value in the ball. It frees the problem."
function least_value(problem::Handle, radius)
    solution = Ref{Handle}(C_NULL)
    try
        check(@ccall lib.ballqp_add_ball(problem::Handle, C_NULL::Ptr{Cdouble}, radius::Cdouble)::Cint)
        check(@ccall lib.ballqp_solve(problem::Handle, C_NULL::Handle, solution::Ref{Handle})::Cint)
        status = @ccall lib.ballqp_solution_status(solution[]::Handle)::Cint
        status == OPTIMAL || error("not proved")
        return @ccall lib.ballqp_solution_objective(solution[]::Handle)::Cdouble
    finally
        @ccall lib.ballqp_solution_free(solution[]::Handle)::Cvoid
        @ccall lib.ballqp_problem_free(problem::Handle)::Cvoid
    end
end

matrix = Ref(spdiagm([-2.0, 1.0]))
GC.@preserve matrix for problem in (stored(matrix[]), matrix_free(matrix))
    value = least_value(problem, 3)
    println("f = ", value)
    abs(value + 9) <= 1e-9 || error("wrong value")
end
