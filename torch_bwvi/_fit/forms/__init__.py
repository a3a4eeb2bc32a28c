"""The choice of a form of covariance. Outside the families, nothing else asks for their classes."""
