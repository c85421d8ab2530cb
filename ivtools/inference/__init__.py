"""Tests of β = β₀, one to a file, each with what its inversion needs."""
