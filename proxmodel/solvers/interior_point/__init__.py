"""The route through an outside interior-point engine, on a cone form that the functions write."""
