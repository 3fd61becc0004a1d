"""The adjoint of a run: the gradient of one number by all the parameters, in one pass back."""
