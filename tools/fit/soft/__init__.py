"""`fit soft`: from inputs and a sparse, late lab to a model that goes on learning."""
