"""The models that the estimators assume of the built-in plants. A site names one as its `model`."""
