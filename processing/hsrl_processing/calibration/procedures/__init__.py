"""Evaluates the profiles of each calibration procedure, whether the service took them or a person did."""
