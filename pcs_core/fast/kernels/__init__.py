"""Numba kernels that give the `Derivatives` of some samples, and one that demaps.

Their NumPy versions are `pcs_ref._sums` and `demappers._demap`. What follows is the plan of awgn.py
and imdd.py; max_log.py and demap.py give their own.

Kernels are written as for one sample n, but each number is a vector of `Lanes` with one sample in
each lane. They work in the linear domain, on the ratios

    r_nm = W(y_n | x_m) / W(y_n | x_{i_n}),   with   Z_n = sum_m p_m r_nm,   Q_nm = p_m r_nm / Z_n.

Then omega_n A_nm / p_m = r_nm f_nm, plus omega_n / p_m for MI's sent symbol, where

    MI:   f_nm = -omega_n / Z_n
    BMI:  f_nm = omega_n sum_k ( [b_mk = b_{i_n, k}] / Z_n^k - 1 / Z_n ),   Z_n^k = Z_n Q_n^k.

A `Layout` gives each point a row a and a column b, and each bit depends on only one of the two.
So Z_n^k needs only the mass of each such line, its sum of p r, and f_nm = f_na + f_nb. d_log_scale
is the sum over the lines of f times their `d_mass`, d mass / d ln s. MI needs the rows alone.

The ratios stay in range for a sample whose noise is within MAX_NOISE, and whose symbol has a p of
at least LEAST_P. The kernels skip all others, and the caller gives those to NumPy.

A kernel is compiled for its `axes`: (0, 1) or (0, 1, 2, 3). A missing coordinate is 0.
"""
