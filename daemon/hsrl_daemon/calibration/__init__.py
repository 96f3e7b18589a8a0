"""The calibration procedures as the service runs them. `hsrl_processing` evaluates their profiles."""
