"""f and g as the methods and the judge see them: values, gradients and the blockwise prox."""
