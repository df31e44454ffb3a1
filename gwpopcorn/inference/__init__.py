"""From likelihoods to posteriors and Bayes factors."""
