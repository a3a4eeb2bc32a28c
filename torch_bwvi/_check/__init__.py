"""The diagnosis of a fit, and the correction of its error bars."""
