"""The algebra of Kalman filters and smoothers. It knows no detector.

The modules share these symbols, and name their variables accordingly:

    x  state          the state vector        C  covariance     its covariance matrix
    F  jacobian       of a transport          Q  process_noise  the covariance that it adds
    m  value          a measurement           V  variance       its variance; `weight` is 1/V
    H  rows           the projector, m ≈ H·x  h  row            one row of H
    r  residual       m − H·x                 K  gain           the Kalman gain

`cross_covariance` is C·h, the covariance of the state with the predicted measurement h·x.

"Gorbunov" is S. Gorbunov, On-line reconstruction algorithms for the CBM and ALICE experiments,
thesis, Frankfurt 2013. "Krebs" is E. Krebs, Application of a Kalman filter and a Deterministic
Annealing filter for track reconstruction in the HADES experiment, thesis, Frankfurt 2012.
"""
