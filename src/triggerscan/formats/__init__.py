"""What users store: reports, calibrations, config files and accepted findings."""
