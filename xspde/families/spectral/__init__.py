"""The families of the spectral Kalman smoother."""
