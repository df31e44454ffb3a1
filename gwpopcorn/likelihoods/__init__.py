"""The likelihoods of the searches, and the mixture and kernels that they share."""
