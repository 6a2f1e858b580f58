"""The paper's algorithms with their calibration, and published baselines."""
