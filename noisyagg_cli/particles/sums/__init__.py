"""Algorithms for the interaction sums Σⱼ mⱼ w(xⱼ) Θ(xᵢ − xⱼ) and their gradients.

Each algorithm adds passes to a compiled program, and returns the sums as symbols of that program.
`kernel_sum` states the problem, and `selection` picks the algorithm. All but the particle–mesh
method are exact: to round-off, or with a Fourier series to 1e-10 of the kernel's largest value.
"""
