"""What every estimator stands on: the Gaussian arithmetic, snapshots, the interface, reports."""
