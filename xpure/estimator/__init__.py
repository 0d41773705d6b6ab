"""The pseudo-C_l estimators of Grain, Tristram & Stompor (2012), from maps to band powers.

Equations and sections that are cited in this package are that paper's. In the order of the method:

    design       the windows of the standard, pure and hybrid formalisms
    pseudo       pseudo-multipoles (eqs. 6, 8, 9, 18, 19) and pseudo-spectra (eqs. 22-24, 27, 28)
    coupling     the mixing kernels M (appendix B)
    noise_bias   the noise bias N (appendix C)
    bands        the binning operators P and Q
    decoupling   the linear systems that give the band powers (sections III B and III C)

A masked field is one of T, E and B of one map, under its windows. A mode is an (l, m).
"""
