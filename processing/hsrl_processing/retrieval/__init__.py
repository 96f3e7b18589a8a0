"""From calibrated signals to the properties of the particles. `pipeline/steps.py` calls the steps in order.

The docstrings of this package share these symbols:

    b_m, b_a    backscatter of the molecules and of the particles, in 1/(m sr)
    a_a, tau    extinction of the particles in 1/m, and an optical depth along the beam
    R           scattering ratio, (b_m + b_a) / b_m
    S           lidar ratio in sr, a_a / b_a
    d_m, d_a    linear depolarization ratio of the molecules and of the particles
    T_m, T_a    what the iodine filter passes of the light from molecules and from particles
    C, O        system constant and overlap
    F           factor by which multiple scattering raises every channel
    E           overlap times transmission, C O F exp(-2 tau): the molecular signal over the return of air
    u           E / (O F): the particles' two-way transmission, times a constant
"""
