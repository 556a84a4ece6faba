"""The nonlinear equations, Burgers and the third-grade fluid, on one stepper."""
