"""Estimation and robust inference with many, possibly weak, instruments."""
