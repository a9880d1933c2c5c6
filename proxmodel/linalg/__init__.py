"""Linear algebra that the methods and the judge share: factors, Gram matrices and scaling."""
