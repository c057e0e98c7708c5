"""PARAFAC2: a three-way block in which each sample has its own loadings on one mode.

A sample's slice is a *run*, and its own loadings are its *profiles*. They are an
orthonormal *basis* of the sample's own, times a *blueprint* that all samples share.
"""
